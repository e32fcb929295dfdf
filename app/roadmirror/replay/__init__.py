"""Playing a file of observations into a running server, over HTTP."""
