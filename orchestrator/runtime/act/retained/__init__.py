"""Reading and publishing retained values. `control/retained/` decides which."""
