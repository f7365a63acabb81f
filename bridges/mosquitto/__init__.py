"""Mosquitto's text formats: configs, log lines and the subscription dump."""
