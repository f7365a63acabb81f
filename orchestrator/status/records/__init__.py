"""What the daemon notes as it goes, and what of that is worth a line in the log or a count."""
