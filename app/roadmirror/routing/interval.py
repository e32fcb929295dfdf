"""The interval of a sum of travel times whose errors are correlated.

Adding up the segments' own bounds assumes that all go wrong together, and is too wide. Adding them
in quadrature assumes that none do, and is too narrow.
"""

import numpy as np
from scipy import signal

from roadmirror.arrays import Floats


def combined_spread(spread_s: Floats, adjacent: float, distant: float) -> float:
    """``sqrt(dᵀ R d)`` for the spreads ``d`` along a path, in O(n).

    ``R[i, j] = distant + (1 - distant) * decay^|i - j|``: one error that the whole city shares,
    and one that fades along the road, with ``decay`` such that neighbours get ``adjacent``.
    """
    distant = float(np.clip(distant, 0, 0.99))
    decay = float(np.clip((adjacent - distant) / (1 - distant), 0, 1))
    trailing = signal.lfilter([1.0], [1.0, -decay], spread_s)  # Σ over j ≤ i of decay^(i-j) d[j]
    local = 2 * spread_s @ trailing - spread_s @ spread_s
    return float(np.sqrt(distant * spread_s.sum() ** 2 + (1 - distant) * local))


def route_interval(
    median_s: Floats, low_s: Floats, high_s: Floats, correlation: tuple[float, float]
) -> tuple[float, float]:
    """The 10% and 90% points of a path's time, from those of its segments."""
    total_s = float(median_s.sum())
    return (
        total_s - combined_spread(median_s - low_s, *correlation),
        total_s + combined_spread(high_s - median_s, *correlation),
    )
