"""Times along routes, and speeds for a router."""
