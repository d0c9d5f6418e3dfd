"""The commands that run an operation on this machine, with no server."""
