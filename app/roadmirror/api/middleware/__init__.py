"""What every request passes before its endpoint: recording, load limits, access and uploads."""
