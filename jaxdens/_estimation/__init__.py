"""Maximum likelihood and the inference around it."""
