"""The carrier that has topics as subscriptions which the plugin sets. Start at `carrier.py`."""
