"""How much longer drivers' own ways take than the path that the search finds between their ends.

Both paths are timed by the model, so that a trip's luck does not blur the difference.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.fleet.traversals import Trips
from roadmirror.calibration.fleet.trip_fitting import least_absolute
from roadmirror.model.model import Model
from roadmirror.model.trips import MOST_CORRECTION, standardised
from roadmirror.routing.legs import Legs, Paths
from roadmirror.routing.search import RoadGraph, Timetable
from roadmirror.routing.snapping import Nearby
from roadmirror.routing.trip_features import trip_features

# A trip that went further round than this had another errand on its way, or was cruising.
_MOST_DETOUR, _MOST_CRUISING_DETOUR = 1.5, 1.2
_PRIOR = 200.0
_HOUR_MS = 3_600_000
# Evenly likely draws of a trip's luck, in widths of its interval.
_LUCK = ndtri((np.arange(10) + 0.5) / 10)[:, None] / (2 * ndtri(0.9))


def plan_again(model: Model, trips: Trips) -> Floats:
    """A row a trip: the three points of its own path and of the planned one, then the inputs."""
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
    return np.hstack([_usual(model, driven, slots)[:, :3], _usual(model, planned, slots)])


def fit_detour(planned: Sequence[Floats], *, from_cruising: bool) -> Floats:
    """A trip model's ``detour``, from the rows of ``plan_again``."""
    rows = np.vstack(planned).astype(np.float64)
    longer, most = rows[:, 1] / rows[:, 4], _MOST_CRUISING_DETOUR if from_cruising else _MOST_DETOUR
    rows = rows[longer <= max(most, longer.min())]
    (low, median, high), ours = rows[:, :3].T, rows[:, 3:6].T
    taken = np.log(median * (high / low) ** _LUCK)
    design = np.column_stack([rows[:, 6:], np.ones(len(rows))])
    prior = np.append(np.zeros(design.shape[1] - 1), np.median(taken - np.log(ours[1])))
    weights = least_absolute(
        np.tile(design, (len(_LUCK), 1)),
        (taken - np.log(ours[1])).ravel(),
        np.tile(ours[1] / ours[1].mean(), len(_LUCK)),
        prior,
        _PRIOR,
        -np.inf,
    )
    said = np.log(ours) + np.clip(design @ weights, 0, MOST_CORRECTION)
    wider = [np.quantile(beyond, 0.9) for beyond in (said[0] - taken, taken - said[2])]
    return np.append(weights, np.maximum(wider, 0)).astype(np.float32)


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


def _usual(model: Model, paths: Paths, slots: Ints) -> Floats:
    assert model.trips
    usual_s = model.mean_at(paths.segment, paths.spread(slots)) * paths.turn_factors(model.turns)
    legs = Legs.usual(model.network.length_m[paths.segment], usual_s)
    sum_s, features = trip_features(model, model.trips.factors, paths, legs, slots)
    return np.hstack([model.trips(sum_s, features).T, standardised(features, model.trips.limits)])
