"""What the daemon tells of the fleet, worked out without I/O. Start at `fleet_status.py`."""
