"""Any number of paths, held as their hops. Routes and calibration both time paths in this form."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.engine.readout import Estimates
from roadmirror.model.model import Model
from roadmirror.model.trips import FIRST, LAST, MIDDLE, TripFactors
from roadmirror.model.turns import Turns


@dataclass(frozen=True, eq=False)
class Paths:
    """Paths end to end. A *hop* is one segment of one path."""

    segment: Ints  # (hops,)
    turn: Ints  # (hops,): the row of the model's turn that ends each hop, or -1
    first: Ints  # (paths,): the first hop of each

    @classmethod
    def of(cls, segment: Ints, first: Ints, turns: Turns) -> "Paths":
        turn = turns.rows(segment, np.concatenate([segment[1:], segment[:1]]))
        turn[first - 1] = -1  # No turn ends a path. Row -1 is the last path's end.
        return cls(segment, turn, first)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def bounds(self) -> Ints:
        """Path p has the hops from ``bounds[p]`` up to ``bounds[p + 1]``."""
        return np.concatenate([self.first, [len(self.segment)]])

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.bounds)

    @cached_property
    def last(self) -> Ints:
        return self.bounds[1:] - 1

    def total(self, by_hop: np.ndarray) -> Floats:
        """For each path, the sum over its hops."""
        return np.asarray(np.add.reduceat(by_hop, self.first))

    def before(self, by_hop: Floats) -> Floats:
        """For each hop, the sum over the earlier hops of its path."""
        running = np.cumsum(by_hop, dtype=np.float64) - by_hop
        return np.asarray(running - self.spread(running[self.first]))

    def spread(self, by_path: np.ndarray) -> np.ndarray:
        """For each hop, the value of its path."""
        return np.repeat(by_path, self.sizes)

    def turn_factors(self, turns: Turns) -> Floats:
        """For each hop, the factor on its mean that comes of the turns at its two ends."""
        return _turn_factors(self.turn, turns.before, turns.after)

    def trip_factors(self, factors: TripFactors) -> Floats:
        """For each hop, the factor that turns its mean into its share of the trip's median."""
        return _trip_factors(self.segment, self.turn, self.bounds, factors.segment, factors.turn)


@kernel
def _turn_factors(turn: Ints, before: Floats, after: Floats) -> Floats:
    """The loop of ``Paths.turn_factors``. ``before`` and ``after`` have a row for each turn."""
    by_hop = np.ones(len(turn), np.float32)
    for hop in range(len(turn) - 1):  # The last hop of a path has no turn.
        if turn[hop] >= 0:
            by_hop[hop] *= before[turn[hop]]
            by_hop[hop + 1] = after[turn[hop]]
    return by_hop


@kernel
def _trip_factors(
    segment: Ints, turn: Ints, bounds: Ints, of_segment: Floats, of_turn: Floats
) -> Floats:
    """The loop of ``Paths.trip_factors``. The last two arrays are those of ``TripFactors``."""
    by_hop = np.empty(len(turn), np.float32)
    for hop, at in enumerate(segment):
        by_hop[hop] = of_segment[at, MIDDLE] * (of_turn[turn[hop]] if turn[hop] >= 0 else 1)
    for path in range(len(bounds) - 1):
        first, last = bounds[path], bounds[path + 1] - 1
        by_hop[first] *= of_segment[segment[first], FIRST]
        by_hop[last] *= of_segment[segment[last], LAST]
    return by_hop


class Hops(NamedTuple):
    """What is expected of each hop when it is reached, as ``(hops,)`` columns of float32.

    Only the part of a segment that is driven counts.
    """

    length_m: Floats
    low_s: Floats
    median_s: Floats
    high_s: Floats
    mean_s: Floats  # with the turns at its two ends
    factor: Floats  # that mean over the usual one
    doubt: Floats  # in log time: the error that comes of an unknown road or an unusual day

    @classmethod
    def of(cls, model: Model, paths: Paths, said: Estimates, share: Floats | float = 1) -> "Hops":
        """``share`` is how much of each segment is driven."""
        mean_s = said.mean_s * paths.turn_factors(model.turns)
        whole = model.network.length_m[paths.segment], said.low_s, said.travel_time_s, said.high_s
        driven = (np.asarray(share * column, np.float32) for column in (*whole, mean_s))
        return cls._make([*driven, said.factor, said.doubt])

    def in_usual_traffic(self, said: Estimates) -> "Hops":
        """The same hops with no live evidence."""
        scale = said.typical_s / said.travel_time_s
        points = self.low_s * scale, self.median_s * scale, self.high_s * scale
        return Hops(
            self.length_m, *points, self.mean_s / self.factor, np.ones_like(self.factor), self.doubt
        )
