"""Learning what the clients of each broker subscribe to."""
