"""The interval of a sum of travel times whose errors are correlated.

Adding up the segments' own bounds assumes that all go wrong together, and is too wide. Adding them
in quadrature assumes that none do, and is too narrow.
"""

import numpy as np
from scipy import signal

from roadmirror.arrays import Floats

# Assumed, not calibrated. Neighbours' errors agree only weakly because each reading has noise of
# its own, not because jams are short: what they do share reaches several segments along the road.
_DECAY = 0.8


def combined_spread(spread_s: Floats, adjacent: float, distant: float) -> float:
    """``sqrt(dᵀ R d)`` for the spreads ``d`` along a path, in O(n).

    ``R[i, j] = distant + (adjacent - distant) * decay^(|i - j| - 1)`` off the diagonal: one error
    that the whole city shares, one that fades along the road, and each segment's own.
    """
    nearby = max(adjacent - distant, 0.0)
    behind = signal.lfilter([0.0, 1.0], [1.0, -_DECAY], spread_s)  # Σ over j < i, decayed
    own = (1 - distant) * spread_s @ spread_s
    return float(np.sqrt(own + 2 * nearby * spread_s @ behind + distant * spread_s.sum() ** 2))


def route_interval(
    median_s: Floats, low_s: Floats, high_s: Floats, correlation: tuple[float, float]
) -> tuple[float, float]:
    """The 10% and 90% points of a path's time, from those of its segments."""
    total_s = float(median_s.sum())
    return (
        total_s - combined_spread(median_s - low_s, *correlation),
        total_s + combined_spread(high_s - median_s, *correlation),
    )
