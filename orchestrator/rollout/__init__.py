"""Changing the connections on the brokers, step by step."""
