"""Signs that messages have been lost, and how many."""
