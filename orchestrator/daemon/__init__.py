"""The loop that collects, plans, applies and confirms, and what it shows of itself."""
