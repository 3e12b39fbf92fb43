"""From files and Python objects to validated observations. Runs on the host."""
