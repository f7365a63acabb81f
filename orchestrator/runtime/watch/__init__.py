"""Listening to the brokers and reading their hosts. What is heard goes to `observe/`."""
