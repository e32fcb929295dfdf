"""What a model would have answered for the trips of a backtest, and how wrong that was."""

from typing import Any, NamedTuple

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.calibration.fleet.backtest import Backtest
from roadmirror.calibration.fleet.trip_fitting import Examples
from roadmirror.model.profiles import HIGH, LOW, MEDIAN
from roadmirror.routing.legs import Legs, Paths
from roadmirror.routing.trip_times import LEAST_TRIP_LEGS, LegTimes, time_trip

LEAST_SCORED = 50


class TripEstimates(NamedTuple):
    """Seconds, by trip. A history with no whole trips is scored on single segments."""

    duration_s: Floats
    low_s: Floats
    median_s: Floats
    high_s: Floats
    typical_s: Floats  # with no live evidence
    whole_trips: bool

    @classmethod
    def of(cls, played: Backtest) -> "TripEstimates":
        model, trips = played.model, played.trips
        if model.trips is not None and trips.sizes.min() >= LEAST_TRIP_LEGS:
            live, calm = (
                model.trips(*Examples.of(played, model.trips.factors, weights)[:2])
                for weights in (model.delays.weights, None)
            )
        else:
            live, calm = (_one_by_one(played, weights) for weights in (model.delays.weights, None))
        low_s, median_s, high_s = live
        return cls(trips.duration_s, low_s, median_s, high_s, calm[1], bool(trips.sizes.max() > 1))

    def error_s(self, said_s: Floats) -> float:
        return float(np.abs(said_s - self.duration_s).mean(dtype=np.float64))

    @property
    def within_interval(self) -> float:
        return float(np.mean((self.low_s <= self.duration_s) & (self.duration_s <= self.high_s)))

    def summary(self) -> dict[str, Any]:
        return {
            "trips" if self.whole_trips else "readings": len(self.duration_s),
            "mean_s": round(float(self.duration_s.mean()), 3),
            "mae_s": round(self.error_s(self.median_s), 3),
            "typical_mae_s": round(self.error_s(self.typical_s), 3),
            "within_interval": round(self.within_interval, 3),
        }


def _one_by_one(played: Backtest, weights: Floats | None) -> Floats:
    """The three points of each trip, as the planner adds them up."""
    model, paths, legs, slot = played.model, played.trips.paths, played.legs(weights), played.slot
    knots = model.knots(paths.segment, paths.spread(slot))[:, [LOW, MEDIAN, HIGH]]
    times = np.exp(knots.T) * played.delays.level * legs.factor
    points = np.empty((3, len(paths)))
    for trip, (first, last) in enumerate(zip(paths.first, paths.last, strict=True)):
        own = slice(first, last + 1)
        path = Paths(paths.segment[own], paths.turn[own], np.zeros(1, np.intp))
        some = Legs(legs.length_m[own], legs.usual_s[own], legs.factor[own], legs.delays.take(own))
        points[:, trip] = time_trip(model, path, some, LegTimes(*times[:, own]), slot[trip])
    return points
