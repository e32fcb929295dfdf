"""The median of a whole trip and its interval, from its legs.

A model that has seen whole trips has learnt them. Any other adds up its segments' distributions.
"""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.compiled import kernel
from roadmirror.model.model import Model
from roadmirror.model.trips import trip_points
from roadmirror.routing.legs import Legs, Paths
from roadmirror.routing.trip_features import trip_features

# From these sizes on, a path is a trip. Below, it tends to the sum of its segments.
LEAST_TRIP_LEGS, LEAST_TRIP_S = 4, 60.0

# Assumed, not calibrated. Neighbours' errors agree only weakly because each reading has noise of
# its own, not because jams are short: what they do share reaches several segments along the road.
_DECAY = 0.8
# With too few trips to learn from: a trip's median over its mean, and the reach of its interval in
# log time, over that of a calibrated model and while no vehicle has yet driven the path.
_MEDIAN_A_MEAN, _UNLEARNT_STRETCH, _UNDRIVEN_REACH = 0.975, 1.2, 0.3
_ASSUMED_DETOUR = 1.07  # what taxis' own ways take over the path that the search finds


class LegTimes(NamedTuple):
    """Each leg's own distribution, in seconds."""

    low_s: Floats
    median_s: Floats
    high_s: Floats


def time_trip(
    model: Model,
    path: Paths,
    legs: Legs,
    times: LegTimes,
    depart_slot: int,
    *,
    by_ends: bool = False,
) -> Floats:
    """The 10%, 50% and 90% points of one path."""
    mean_s = legs.usual_s * legs.factor
    total_s, usual_s = mean_s.sum(keepdims=True), float(legs.usual_s.sum())
    if model.trips is not None:
        features = trip_features(model, model.trips.factors, path, legs, np.array([depart_slot]))
        whole = model.trips(*features, by_ends=by_ends)[:, 0]
    elif model.learns_live or (model.learnt_turns and model.learnt_turns.visits.any()):
        whole = trip_points(_MEDIAN_A_MEAN * total_s, np.zeros((1, 3)))[:, 0]
        undriven = (
            mean_s / (1 + (legs.delays.votes + model.visits[path.segment]) / 2)
        ).sum() / max(total_s[0], 1e-9)
        reach = np.hypot(
            _UNLEARNT_STRETCH * np.log(whole[2] / whole[1] if whole[1] else 1),
            _UNDRIVEN_REACH * undriven,
        )
        longer = _ASSUMED_DETOUR ** (by_ends * (1 - undriven))
        whole = whole[1] * longer * np.exp(reach * np.array([-1, 0, 1]))
    else:
        return summed(mean_s, times, model.error_correlation)
    share = min((len(mean_s) - 1) / (LEAST_TRIP_LEGS - 1), 1) * min(usual_s / LEAST_TRIP_S, 1)
    if share == 1:
        return whole
    return np.asarray(share * whole + (1 - share) * summed(mean_s, times, model.error_correlation))


def summed(mean_s: Floats, times: LegTimes, correlation: tuple[float, float]) -> Floats:
    """Means add up. As independent errors cancel, the median moves up to the mean, and the
    interval grows even.
    """
    low_s, median_s, high_s = (column.astype(np.float64) for column in times)
    down_s, up_s, width_s = (
        combined_spread(spread_s, *map(float, correlation))
        for spread_s in (median_s - low_s, high_s - median_s, high_s - low_s)
    )
    # 1 for one segment, and 1/n for n that err independently.
    skew_left = (width_s / (high_s - low_s).sum()) ** 2 if width_s else 1.0
    middle_s = mean_s.sum() - skew_left * (mean_s - median_s).sum()
    evening_s = (1 - skew_left**0.5) * (up_s - down_s) / 2
    low = max(middle_s - down_s - evening_s, min(low_s.sum(), middle_s))
    return np.array([low, middle_s, middle_s + up_s - evening_s])


@kernel
def combined_spread(spread_s: Floats, adjacent: float, distant: float) -> float:
    """``sqrt(dᵀ R d)`` for the spreads ``d`` along a path, in O(n).

    ``R[i, j] = distant + (adjacent - distant) * decay^(|i - j| - 1)`` off the diagonal: one error
    that the whole city shares, one that fades along the road, and each segment's own.
    """
    squares = products = behind = 0.0  # behind: Σ over j < i, decayed
    for spread in spread_s:
        squares += spread**2
        products += spread * behind
        behind = _DECAY * behind + spread
    nearby = 2 * max(adjacent - distant, 0.0) * products
    return float(np.sqrt((1 - distant) * squares + nearby + distant * spread_s.sum() ** 2))
