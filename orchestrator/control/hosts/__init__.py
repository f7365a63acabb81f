"""What to start, stop or read on each broker's host, and whether that is safe now."""
