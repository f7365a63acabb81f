"""The driver for a broker in a Docker container. Start at `driver.py`."""
