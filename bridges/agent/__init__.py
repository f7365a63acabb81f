"""The agent, which works beside a broker for a daemon elsewhere, and both ends of their connection."""
