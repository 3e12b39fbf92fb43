"""The law of the next value, from which come residuals, forecasts and distribution functions."""
