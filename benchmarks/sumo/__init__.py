"""Matching and prediction, judged by the vehicles of the SUMO traffic simulator."""
