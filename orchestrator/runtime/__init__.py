"""The I/O around the control loop. Start at `daemon.py`."""
