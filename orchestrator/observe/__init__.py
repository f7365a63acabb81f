"""What the brokers and their hosts show, gathered into a frozen snapshot. No I/O, and no clock."""
