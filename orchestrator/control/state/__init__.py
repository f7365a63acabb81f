"""The values that decisions are made from, and the actions that come of them."""
