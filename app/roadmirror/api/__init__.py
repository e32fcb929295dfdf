"""The HTTP API: guards and limits in front, small routers behind, and no logic of its own."""
