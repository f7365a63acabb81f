"""HTTP, the metrics and the JSON of the status. They read one `FleetStatus`, and never the daemon."""
