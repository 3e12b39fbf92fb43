"""The optimiser: its step and its loop, for NumPy's arrays on the host and for JAX's under a trace."""
