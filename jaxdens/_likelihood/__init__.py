"""The likelihoods, and `likelihood_for`, the one place that chooses among them."""
