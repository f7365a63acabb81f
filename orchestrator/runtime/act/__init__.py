"""Carrying out the actions that `control/` asks for. Start at `executor.py`."""
