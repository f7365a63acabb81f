"""Talking MQTT to a broker."""
