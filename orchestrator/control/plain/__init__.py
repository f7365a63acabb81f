"""The carrier that has topics as lines of a bridge's config. Start at `carrier.py`."""
