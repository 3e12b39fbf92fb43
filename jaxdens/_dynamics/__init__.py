"""How a process moves: its generator, paths, moments and stationary law."""
