"""From broker addresses, or from existing Mosquitto configs, to a fleet file."""
