"""What every request passes before its route: recording, load limits, access and uploads."""
