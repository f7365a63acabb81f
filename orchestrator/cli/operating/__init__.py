"""The commands that work on a fleet."""
