"""Plays a history through the engine's own votes, spread and readout, to predict past cases.

A *case* is a trip, or a single observation as a trip of one hop. It is predicted from what a server
would have had when it was asked, and never from its own vehicle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.traversals import Trips
from roadmirror.engine.readout import Estimates, read_out
from roadmirror.engine.spreading import Spreader
from roadmirror.engine.terms import FACTS, Inputs, inputs_at
from roadmirror.engine.votes import Vehicles, Votes, vote_memory_ms
from roadmirror.model.model import Model
from roadmirror.model.readout_layout import CONTEXT, TERMS
from roadmirror.observations.batch import Observations
from roadmirror.routing.hops import Hops
from roadmirror.routing.trip_features import TripSums

KNOWN_AFTER_MS = 60_000  # A vehicle's traversal is known only once a later fix has come.
_TOLERANCE = 0.03  # in log-odds: the worst segment is off by about 1% of its time


@dataclass(frozen=True, eq=False)
class Backtest:
    """Cases, with what the evidence said of each hop for the slot in which it was reached."""

    model: Model
    trips: Trips
    inputs: Inputs

    @property
    def slot(self) -> Ints:
        return self.trips.depart_ms // self.model.slot_ms

    def estimates(self) -> Estimates:
        return read_out(self.model, self.inputs, self.trips.paths.segment)

    def sums(self) -> tuple[TripSums, TripSums]:
        """The cases' sums over their hops: with the live evidence, and then without it."""
        model, paths, said = self.model, self.trips.paths, self.estimates()
        hops = Hops.of(model, paths, said)
        return TripSums.of(model, paths, hops), TripSums.of(
            model, paths, hops.in_usual_traffic(said)
        )


def asked_at(trips: Trips, slot_ms: int, slots_ahead: Ints | int = 0) -> Ints:
    """A trip is asked for at the start of its slot, and a reading at the end of its own."""
    slot = trips.depart_ms // slot_ms - slots_ahead
    return np.asarray(np.where(trips.vehicle, slot * slot_ms, (slot + 1) * slot_ms - 1))


def backtest(
    model: Model,
    evidence: Observations,
    trips: Trips,
    asked_ms: Ints,
    advance: Callable[[int], None] = lambda _: None,
) -> Backtest:
    """Predict each case at its ``asked_ms``. The result has the cases in their given order.

    Args:
        evidence: Sorted by time. It must not hold a reading that is asked for in its own slot.
        advance: Is called with the number of hops that have just been predicted.
    """
    paths, slot_ms = trips.paths, model.slot_ms
    depart_s = paths.spread(trips.depart_ms % slot_ms / 1000)
    depart_slot = paths.spread(trips.depart_ms // slot_ms)
    # Each hop is predicted for the slot in which usual traffic would reach it.
    usual_s = model.mean_at(paths.segment, depart_slot) * paths.turn_factors(model.turns)
    reached = depart_slot + (1000 * (depart_s + paths.before(usual_s)) // slot_ms).astype(np.int64)

    hop_asked_ms, hop_vehicle = paths.spread(asked_ms), paths.spread(trips.vehicle)
    by_moment = np.argsort(hop_asked_ms, kind="stable")
    moments_ms, first = np.unique(hop_asked_ms[by_moment], return_index=True)
    inputs = Inputs(
        *(np.empty((rows, len(reached)), np.float32) for rows in (TERMS, CONTEXT, FACTS))
    )
    votes, spreader = Votes(model), Spreader(model, tolerance=_TOLERANCE)
    memory_ms, known_ms = vote_memory_ms(model), -(2**62)
    for now_ms, hops in zip(moments_ms.tolist(), np.split(by_moment, first[1:]), strict=False):
        votes.forget(now_ms // slot_ms, memory_ms)
        oldest_ms = max(known_ms - KNOWN_AFTER_MS, now_ms - memory_ms - slot_ms)
        rows = evidence[slice(*np.searchsorted(evidence.time_ms, [oldest_ms, now_ms], "right"))]
        arrives_ms = rows.time_ms + KNOWN_AFTER_MS * (rows.vehicle != 0)
        change = votes.add(rows[(known_ms < arrives_ms) & (arrives_ms <= now_ms)])
        known_ms, hidden = now_ms, Vehicles.of(np.unique(hop_vehicle[hops]))
        solved = spreader.without(hidden, votes, now_ms // slot_ms, change)
        found = inputs_at(model, solved, paths.segment[hops], reached[hops])
        for table, columns in zip(inputs, found, strict=True):
            table[:, hops] = columns
        advance(len(hops))
    return Backtest(model, trips, inputs)


def hop_seconds(played: Backtest) -> Floats:
    """What each hop took, without the part that its turns explain."""
    trips = played.trips
    seconds = trips.traversals.rows.travel_time_s[trips.rows]
    return seconds / trips.paths.turn_factors(played.model.turns)
