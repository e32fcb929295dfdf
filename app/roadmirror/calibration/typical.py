"""Fits the typical times to a history: the means, the turns and the factors of whole trips."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.ratios import CLASS_PRIOR_S, Product, count_rows
from roadmirror.calibration.road_prior import RoadPrior
from roadmirror.calibration.threads import side_by_side
from roadmirror.calibration.traversals import Traversals, Trips
from roadmirror.compiled import kernel
from roadmirror.model.calendar import PERIODS
from roadmirror.model.means import Means
from roadmirror.model.model import Model
from roadmirror.model.trips import FIRST, LAST, MIDDLE, TripFactors
from roadmirror.model.turns import Turns

# Each prior is the seconds of driving at which a group's own ratio counts half.
_LONG_WAITS_PRIOR_S = 200  # of a segment, when its long waits are put back
_DIRECT_PRIOR_S = 3000  # of a class, when it is scaled to the trips that go somewhere
_TRIP_PRIOR_S, _TRIP_END_PRIOR_S = 300.0, 100

# A time is steady up to so many times the expected one, plus some seconds.
_STEADY_VEHICLE, _STEADY_SENSOR, _STEADY_EXTRA_S = 1.7, 10, 8
_TRIP_ROUNDS, _TRIP_DAMPING = 8, 0.7


class Typical(NamedTuple):
    means: Means
    turns: Turns
    factors: TripFactors


@dataclass(frozen=True, eq=False)
class TypicalFitter:
    """Fits typical times to any subset of a history's rows. Its arrays are by row."""

    model: Model
    traversals: Traversals
    stops: Bools  # the long waits that were no traffic
    steady_s: Floats  # each row's time, less what is most likely one vehicle's own bad luck
    trips: Trips
    direct: Bools  # the rows of the trips that went somewhere
    prior: RoadPrior

    @classmethod
    def of(cls, model: Model, traversals: Traversals, rows: Bools) -> "TypicalFitter":
        """A first rough fit to ``rows`` tells what is a stop and what is a long wait."""
        seconds, is_read = traversals.rows.travel_time_s, traversals.rows.vehicle == 0

        def fit_roughly() -> Floats:
            rough = Product(model, traversals, rows & traversals.counts, model.free_flow_s)
            rough.fit(seconds, cap=True)
            return rough.expected_s()

        expected_s, _ = side_by_side(fit_roughly, lambda: traversals.by_segment)
        stops = traversals.stops(expected_s)
        steady = np.where(is_read, np.float32(_STEADY_SENSOR), np.float32(_STEADY_VEHICLE))
        steady_s = np.minimum(seconds, steady * expected_s + _STEADY_EXTRA_S)

        def find_trips() -> tuple[Trips, Bools]:
            trips, direct = traversals.trips(model, ~stops, expected_s), np.zeros_like(stops)
            spare = replace(trips)  # Its cached hops are large, and go with it.
            direct[spare.rows] = spare.paths.spread(spare.direct(model))
            return trips, direct

        used = rows & traversals.counts & ~stops
        learn = partial(RoadPrior.learn, model, traversals.rows.segment, steady_s, used)
        prior, found = side_by_side(learn, find_trips)
        return cls(model, traversals, stops, steady_s, *found, prior)

    def fit(self, rows: Bools) -> Typical:
        """Fit the means, the turns and the trip factors to those rows."""
        traversals, size = self.traversals, len(self.model.network)
        used, segment = rows & traversals.counts & ~self.stops, traversals.rows.segment
        prior_s = self.prior.seconds(segment, self.steady_s, used)
        product = Product(self.model, traversals, used, prior_s)
        product.fit(self.steady_s, cap=False)

        # The long waits belong to the means, and are put back for each segment as a whole.
        steady, seconds = product.level.copy(), traversals.rows.travel_time_s
        classes = self.model.areas.road_class
        product.scale(seconds, [(classes, CLASS_PRIOR_S), (np.arange(size), _LONG_WAITS_PRIOR_S)])
        # A vehicle that cruises drives more slowly than one that is going somewhere.
        product.scale(seconds, [(classes, _DIRECT_PRIOR_S)], among=self.direct)
        visits = count_rows(segment, used, size)
        period_rows = count_rows(traversals.period, used, PERIODS).astype(np.int64)
        witnesses = count_witnesses(segment, traversals.rows.vehicle, used, size)
        ignorance = self.prior.ignorance
        means = Means(product.table(), visits, witnesses, period_rows, prior_s, ignorance)

        start = np.ones((size, 3), np.float32)
        start[:, MIDDLE] = steady / product.level
        neutral = np.ones(len(product.turns.pairs), np.float32)
        factors = TripFactors(start, neutral)
        trips = self.trips.within(rows)
        if len(trips):
            usual_s = product.usual_s(trips.rows) * trips.paths.turn_factors(product.turns)
            _refine(factors, trips, usual_s)
        return Typical(means, product.turns, factors)


def _refine(factors: TripFactors, trips: Trips, usual_s: Floats) -> None:
    """Fit the factors to whole trips, in place: damped Newton steps on a Huber loss."""
    paths, size = trips.paths, len(factors.segment)
    hops_s = usual_s * paths.trip_factors(factors)
    # A trip's first and last segments are slow: the vehicle is pulling out, or pulling in.
    seconds = trips.traversals.rows.travel_time_s[trips.rows]
    overall = np.median(trips.duration_s / paths.total(hops_s))
    factors.segment[:, MIDDLE] *= overall
    hops_s *= overall
    for end, hops in ((FIRST, paths.first), (LAST, paths.last)):
        taken_s = np.minimum(seconds[hops], 3 * hops_s[hops] + 10)
        for group in (np.zeros(size, np.int32), np.arange(size, dtype=np.int32)):
            of_hop = group[paths.segment[hops]]
            seen, expected = (np.bincount(of_hop, each, size) for each in (taken_s, hops_s[hops]))
            ratio = ((seen + _TRIP_END_PRIOR_S) / (expected + _TRIP_END_PRIOR_S))[group]
            factors.segment[:, end] *= ratio
            hops_s[hops] *= ratio[paths.segment[hops]]

    # The logs and the last steps of the segments' and the turns' factors. Row -1 is for no turn.
    logs = [np.zeros(len(each) + 1, np.float32) for each in (factors.segment, factors.turn)]
    steps = [log.copy() for log in logs]
    for _ in range(_TRIP_ROUNDS):
        given = paths.segment, paths.turn, paths.bounds, trips.duration_s
        both = _share_out_errors(*given, np.exp(steps[0]), np.exp(steps[1]), hops_s)
        for log, step, sums in zip(logs, steps, both, strict=True):
            excess, expected = sums.T
            step[:] = _TRIP_DAMPING * (excess - _TRIP_PRIOR_S * log) / (expected + _TRIP_PRIOR_S)
            step[-1] = 0
            log += step
    factors.segment[:, MIDDLE] *= np.exp(logs[0][:-1])
    factors.turn[:] *= np.exp(logs[1][:-1])


@kernel
def _share_out_errors(
    segment: Ints,
    turn: Ints,
    bounds: Ints,
    duration_s: Floats,
    of_segment: Floats,
    of_turn: Floats,
    hops_s: Floats,
) -> tuple[Floats, Floats]:
    """Multiply ``hops_s`` by two more factors, and share each trip's error out among its hops.

    Returns two sums by segment and by turn, ``(rows, 2)``: of that error, and of the seconds.
    """
    by_segment, by_turn = np.zeros((len(of_segment), 2)), np.zeros((len(of_turn), 2))
    no_turn = np.uint32(len(of_turn) - 1)  # As an unsigned number, -1 lies beyond this last row.
    for trip, taken_s in enumerate(duration_s):
        hops, sum_s = range(np.uint64(bounds[trip]), np.uint64(bounds[trip + 1])), 0.0
        for hop in hops:
            on, into = np.uint32(segment[hop]), min(np.uint32(turn[hop]), no_turn)
            hops_s[hop] *= of_segment[on] * of_turn[into]
            sum_s += hops_s[hop]
        usual_error_s = 2.5 * np.sqrt(sum_s + sum_s**2 / 600)
        error = min(max(taken_s - sum_s, -usual_error_s), usual_error_s) / sum_s
        for hop in hops:
            on, into = np.uint32(segment[hop]), min(np.uint32(turn[hop]), no_turn)
            hop_s = hops_s[hop]
            by_segment[on, 0] += error * hop_s
            by_segment[on, 1] += hop_s
            by_turn[into, 0] += error * hop_s
            by_turn[into, 1] += hop_s
    return by_segment, by_turn


@kernel
def count_witnesses(segment: Ints, vehicle: Ints, used: Bools, size: int) -> Ints:
    """How many different vehicles and readings each segment has, in rows sorted by vehicle."""
    witnesses, last_vehicle = np.zeros(size, np.int32), np.zeros(size, np.int64)
    for row, at in enumerate(segment):
        if used[row]:
            witnesses[at] += vehicle[row] == 0 or vehicle[row] != last_vehicle[at]
            last_vehicle[at] = vehicle[row]
    return witnesses
