"""The `jaxdens` command: arguments and printing only."""
