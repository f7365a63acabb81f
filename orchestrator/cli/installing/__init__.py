"""The commands that put Bridgewright on a host, or write a first fleet file."""
