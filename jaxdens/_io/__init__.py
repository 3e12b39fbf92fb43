"""Reading series, and saving and loading results."""
