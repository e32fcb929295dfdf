"""The road network: its segments, their files, and their import from OpenStreetMap."""
