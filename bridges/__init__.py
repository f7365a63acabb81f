"""What is known of MQTT and Mosquitto: filters, config text, log lines, sessions and drivers."""
