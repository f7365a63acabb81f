"""What only a fleet with the plugin has to tell."""
