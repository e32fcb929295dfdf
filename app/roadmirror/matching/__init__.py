"""From GPS fixes to travel times on segments: clean, choose the path, time it."""
