"""The optional plugin for Mosquitto 2.1: its source in `c/`, how it is built, and how the daemon talks to it."""
