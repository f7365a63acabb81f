"""The commands that run the control loop. They differ in when they stop."""
