"""Replacing connections without a loop or a loss. Start at `steps.py`."""
