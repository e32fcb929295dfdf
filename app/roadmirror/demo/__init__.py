"""The real service, fed by a simulated fleet."""
