"""From input to result: checks, starts, refinement, diagnosis and the saved file. Runs on the host."""
