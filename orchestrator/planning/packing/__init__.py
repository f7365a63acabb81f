"""From trees to connections. Start at `packer.py`."""
