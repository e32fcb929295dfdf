"""Plays a fleet's history through the engine's own votes and solver, to time past trips.

A trip is timed at the start of the slot in which it leaves, from the other vehicles' votes that a
server would have had by then.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.fleet.traversals import Trips
from roadmirror.engine.spreading import Spreader
from roadmirror.engine.votes import Votes, vote_memory_ms
from roadmirror.model.delays import Delays
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations
from roadmirror.routing.legs import Legs, Paths

KNOWN_AFTER_MS = 60_000  # A traversal is known only once a later fix has come.
_TOLERANCE = 0.03  # in log-odds: the worst segment is off by about 1% of its time


@dataclass(frozen=True, eq=False)
class Backtest:
    """Trips, with what the votes said of each leg when it was reached."""

    model: Model
    trips: Trips
    usual_s: Floats
    delays: Delays

    @classmethod
    def calm(cls, model: Model, trips: Trips) -> "Backtest":
        """As if no vehicle had reported."""
        usual_s, _ = _when_reached(model, trips.paths, trips.depart_ms)
        return cls(model, trips, usual_s, Delays.none(len(usual_s)))

    @property
    def slot(self) -> Ints:
        return self.trips.depart_ms // self.model.slot_ms

    def legs(self, weights: Floats | None) -> Legs:
        """With these weights of the delay's parts, or in usual traffic."""
        length_m = self.model.network.length_m[self.trips.paths.segment]
        if weights is None:
            return Legs.usual(length_m, self.usual_s)
        return Legs(length_m, self.usual_s, np.exp(self.delays.log_factor(weights)), self.delays)


def backtest(
    model: Model,
    evidence: Observations,
    trips: Trips,
    advance: Callable[[int], None] = lambda _: None,
) -> Backtest:
    """``evidence`` is sorted by time. ``advance`` is told of the trips that are done."""
    trips = trips.take(np.argsort(trips.depart_ms, kind="stable"))
    paths, slot_ms, vehicle = trips.paths, model.slot_ms, trips.vehicle
    slots, first = np.unique(trips.depart_ms // slot_ms, return_index=True)
    ends = np.append(first, len(trips))[1:]
    votes, spreader, fed = Votes(model), Spreader(model, tolerance=_TOLERANCE), 0
    delays = Delays(*map(np.array, Delays.none(len(paths.segment))))
    for slot, start, end in zip(slots.tolist(), first.tolist(), ends.tolist(), strict=True):
        times_ms = slot * slot_ms - np.array([vote_memory_ms(model), KNOWN_AFTER_MS])
        oldest, due = np.searchsorted(evidence.time_ms, times_ms)
        votes.forget_before(int(times_ms[0]))
        votes.add(evidence[max(fed, oldest) : due])
        solved, fed = spreader.solve(votes.without(vehicle[start:end]), slot).delays, due
        legs = slice(paths.first[start], paths.last[end - 1] + 1)
        for column, values in zip(delays, solved.take(paths.segment[legs]), strict=True):
            column[legs] = values
        advance(end - start)
    usual_s, lead = _when_reached(model, paths, trips.depart_ms)
    delays = delays.ahead(lead * model.calendar.slot_min)
    return Backtest(model, trips, usual_s * delays.level, delays)


def _when_reached(model: Model, paths: Paths, depart_ms: Ints) -> tuple[Floats, Ints]:
    """Each leg's usual mean, and how many slots after the departure's it is reached."""
    slot, into_ms = (paths.spread(part) for part in np.divmod(depart_ms, model.slot_ms))
    turns = paths.turn_factors(model.turns)
    elapsed_s = paths.before(model.mean_at(paths.segment, slot) * turns)
    lead = ((into_ms + 1000 * elapsed_s) // model.slot_ms).astype(np.int32)
    return model.mean_at(paths.segment, slot + lead) * turns, lead
