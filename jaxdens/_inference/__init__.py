"""What follows a fit: tests, intervals, residuals, forecasts and comparisons. Runs on the host."""
