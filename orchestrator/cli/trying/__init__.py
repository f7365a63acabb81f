"""The commands that need no fleet: the lab, the solver and the experiments."""
