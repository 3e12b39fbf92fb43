"""The transition law of a model with jumps."""
