"""What holds for every connection, whichever carrier it has."""
