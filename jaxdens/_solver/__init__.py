"""The optimiser's step, its loop, and the fit as a pure function."""
