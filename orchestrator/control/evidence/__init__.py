"""What can be concluded from a situation. Both carriers and all rules rest on it."""
