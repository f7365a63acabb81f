"""What the watchers in `runtime/` are to look at, and what follows from what they find."""
