"""From one broker's messages to what we know of it. Start at `observer.py`."""
