"""Observations, their clocks, and sums of log-densities over them."""
