"""How much longer drivers' own ways take than the path that the search finds between their ends.

Both paths are timed by the model, so that a trip's luck does not blur the difference.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.traversals import Trips
from roadmirror.engine.engine import Engine
from roadmirror.engine.snapshot import Snapshot
from roadmirror.model.model import Model
from roadmirror.model.trips import Detour
from roadmirror.routing.hops import Hops, Paths
from roadmirror.routing.search import RoadGraph
from roadmirror.routing.snapping import Nearby
from roadmirror.routing.trip_features import MEAN_S, TripSums
from roadmirror.routing.trip_times import ASSUMED_EXTRA_S, ASSUMED_SCALE, LEAST_TRIP_S, time_trips
from roadmirror.routing.turn_graph import Timetable

# A trip that went further round than this had another errand on its way, or was cruising.
_MOST_DETOUR, _MOST_CRUISING_DETOUR = 1.5, 1.2
# The assumed scale and extra seconds, and how far each may stray at little cost.
_ASSUMED, _LEEWAY = np.array([ASSUMED_SCALE, ASSUMED_EXTRA_S]), np.array([0.1, 20.0])
# A trip across town takes about the first time, and one of at least the second is like it.
_TOWN_TRIP_S, _LONG_TRIP_S = 600.0, 400.0
_LEAST_LONG_SHARE = 0.4  # of the trips that the line is fitted to
_HOUR_MS = 3_600_000
# Evenly likely draws of a trip's luck, in widths of its interval.
_LUCK = ndtri((np.arange(10) + 0.5) / 10)[:, None] / (2 * ndtri(0.9))


def plan_again(model: Model, trips: Trips) -> Floats:
    """Plan each trip again between its ends, and time both paths in usual traffic.

    Returns ``(trips, 7)`` seconds: the 10%, 50% and 90% points of the driven path, the same of the
    planned path, and the planned path's mean.
    """
    graph, driven, hours = RoadGraph(model), trips.paths, trips.depart_ms // _HOUR_MS
    found = np.split(driven.segment, driven.first[1:])
    rate, start_of, end_of = graph.rates(), _places(model, 0), _places(model, 1)
    for hour in np.unique(hours).tolist():
        times = Timetable.steady(model.mean_s(hour * _HOUR_MS + _HOUR_MS // 2), rate)
        for trip in np.flatnonzero(hours == hour):
            if path := graph.best(start_of(found[trip][0]), end_of(found[trip][-1]), times):
                found[trip] = path.segment
    sizes = np.array([len(path) for path in found])
    planned = Paths.of(np.concatenate(found), np.cumsum(sizes) - sizes, model.turns)
    slots = trips.depart_ms // model.slot_ms
    calm = Engine(model).cycle(0)
    return np.hstack([_usual(calm, driven, slots)[:, :3], _usual(calm, planned, slots)])


def fit_detour(
    planned: Sequence[Floats], *, from_cruising: bool, in_small_town: bool = False
) -> Detour:
    """A trip model's ``detour``, from the rows of ``plan_again``."""
    rows = np.vstack(planned).astype(np.float64)
    longer, most = rows[:, 1] / rows[:, 4], _MOST_CRUISING_DETOUR if from_cruising else _MOST_DETOUR
    rows = rows[longer <= max(most, longer.min())]
    low, median, high, our_low, our_median, our_high, mean_s = rows.T
    taken_s = median * (high / low) ** _LUCK
    line = own_line = _fit_line(mean_s, taken_s)
    if not in_small_town:
        line = _fit_line(*_with_assumed_trips(mean_s, taken_s, np.median(high / low)))
    # The interval widens by how the history's own trips scatter about their own line.
    off = np.log(taken_s / (_design(mean_s) @ own_line))
    beyond = np.log(our_low / our_median) - off, off - np.log(our_high / our_median)
    wider = (max(np.quantile(each, 0.9), 0) for each in beyond)
    return Detour(*(round(float(number), 4) for number in (*line, *wider)))


def is_small_town(model: Model) -> bool:
    """Whether the town is crossed so quickly that its brief trips are whole ones."""
    across_m = np.hypot(*np.ptp(model.areas.position_m, axis=0))
    return bool(across_m * model.free_flow_s.sum() / model.network.length_m.sum() < _TOWN_TRIP_S)


def _with_assumed_trips(mean_s: Floats, taken_s: Floats, width: float) -> tuple[Floats, Floats]:
    """Add trips across town with the assumed detour, if the history has few that are as long.

    The pieces between a van's stops are brief, and have lost their ends. They keep close to the
    best path, and a line through them alone would say that long trips do so too. ``width`` is a
    usual trip's 90% point over its 10% point.
    """
    lacking = _LEAST_LONG_SHARE * len(mean_s) - (mean_s >= _LONG_TRIP_S).sum()
    added_s = np.full(max(int(lacking / (1 - _LEAST_LONG_SHARE)), 0), _TOWN_TRIP_S)
    assumed_s = _design(added_s) @ _ASSUMED * width ** (_LUCK / 2)  # A long trip varies less.
    return np.append(mean_s, added_s), np.hstack([taken_s, assumed_s])


def _fit_line(mean_s: Floats, taken_s: Floats) -> Floats:
    """The scale and the extra seconds that err least. ``taken_s`` is ``(draws, trips)``."""
    design = _design(mean_s)

    def loss(steps: Floats) -> float:
        error = abs(design @ (_ASSUMED + _LEEWAY * steps) - taken_s).mean() / mean_s.mean()
        return float(error + steps @ steps / (len(mean_s) + 500))

    bounds = [(-2.0, 3.0), (-1.0, 3.0)]  # Extra seconds below zero would make short cuts.
    best = minimize(loss, np.zeros(2), method="Powell", bounds=bounds).x
    return np.asarray(_ASSUMED + _LEEWAY * best)


def _design(mean_s: Floats) -> Floats:
    """``(trips, 2)``: what the scale multiplies, and the share of the extra seconds that counts."""
    return np.column_stack([mean_s, np.minimum(mean_s / LEAST_TRIP_S, 1)])


def _places(model: Model, side: int) -> Callable[[int], Nearby]:
    """Where a segment starts (side 0) or ends (1), on every segment that does so there too."""
    junction = model.network.junctions[:, side]
    order = np.argsort(junction, kind="stable").astype(np.int32)
    first, end = (np.searchsorted(junction[order], junction, edge) for edge in ("left", "right"))

    def place(segment: int) -> Nearby:
        rows = order[first[segment] : end[segment]]
        rows = rows if junction[segment] >= 0 else np.array([segment], np.int32)
        return Nearby(rows, np.full(len(rows), float(side)))

    return place


def _usual(calm: Snapshot, paths: Paths, slots: Ints) -> Floats:
    """A row a path: its three points and its mean, in usual traffic."""
    model = calm.model
    hops = Hops.of(model, paths, calm.estimate(paths.segment, paths.spread(slots)))
    sums = TripSums.of(model, paths, hops)
    return np.vstack([time_trips(model, sums, slots), sums.sums[:, MEAN_S]]).T
