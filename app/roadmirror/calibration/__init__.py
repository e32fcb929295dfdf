"""Learns a model from a network and its sparse history."""
