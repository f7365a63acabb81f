"""`doctor`, `verify`, `trace` and `acl`: questions about a live fleet."""
