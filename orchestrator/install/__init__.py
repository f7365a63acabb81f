"""`setup` and `join`: putting the daemon and the agents on their hosts, and taking them off again."""
