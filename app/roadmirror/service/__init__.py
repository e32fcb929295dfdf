"""The live service beneath the HTTP layer: intake, cycles, leadership and their faults."""
