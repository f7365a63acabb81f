"""The configs that we write. Start at `config.py`."""
