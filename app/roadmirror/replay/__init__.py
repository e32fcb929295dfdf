"""Playing a file of observations or GPS fixes into a running server, over HTTP."""
