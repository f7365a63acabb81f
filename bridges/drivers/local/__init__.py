"""The driver for a broker on this host. Start at `driver.py`."""
