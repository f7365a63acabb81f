"""What to do next, given a plan and a snapshot. Start at `reconcile.py`. No I/O, and no clock."""
