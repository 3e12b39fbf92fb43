"""The transition density, one method to a file."""
