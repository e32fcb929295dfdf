"""Speed on San Francisco, beside release 8302c87 and the peers."""
