"""Prometheus metrics. They are built from the status at each scrape, so what has gone vanishes."""
