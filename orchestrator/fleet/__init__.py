"""The fleet file: its model, and reading it with every mistake reported at once."""
