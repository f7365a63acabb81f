"""Mosquitto brokers, their hosts and a network, in virtual time. `world.py` is the place to start.

The model shares no parsing or matching code with the product, so that a mistake there cannot hide itself.
Its Mosquitto 2.0 is 2.0.11 and its 2.1 is 2.1.2, as Debian builds them.
"""
