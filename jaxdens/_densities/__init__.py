"""Ways to compute a transition density, one to a file."""
