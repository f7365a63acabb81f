"""When the planner is asked, and what it is told."""
