"""The six experiments of the paper that the algorithms come from, on generated workloads."""
