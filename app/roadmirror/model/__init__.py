"""The calibrated model: profiles, memory, graph and readout, and their store on disk."""
