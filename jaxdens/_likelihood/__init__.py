"""Fixed-shape statistics of the data, and the objective that reads them."""
