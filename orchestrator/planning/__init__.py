"""From a fleet and a view of it to connections: pure functions on frozen values."""
