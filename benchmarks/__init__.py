"""Seeded benchmarks. Each prints ratios to a peer measured in the same run."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
