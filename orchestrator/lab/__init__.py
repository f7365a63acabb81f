"""A fleet of real Mosquitto processes on this machine, for trying the daemon out and for proving it."""
