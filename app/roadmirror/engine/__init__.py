"""From observations to evidence, through mirror BP, to snapshots."""
