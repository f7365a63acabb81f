"""From channels to a tree of links for each. Start at `building.py`."""
