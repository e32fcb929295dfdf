"""Recalibrating from the log with nobody watching: when, whether it is better, what to keep."""
