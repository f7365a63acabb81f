"""HTTP, metrics and the status, which read what the daemon last saw and decided."""
