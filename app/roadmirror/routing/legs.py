"""Paths as their legs, any number at once: what the planner and calibration both time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.model.calendar import DAY_PERIODS, DAY_TYPES, MINUTE_MS
from roadmirror.model.delays import Delays
from roadmirror.model.model import Model
from roadmirror.model.trips import FIRST, LAST, MIDDLE, TripFactors
from roadmirror.model.turns import LEFT, RIGHT, Turns


@dataclass(frozen=True, eq=False)
class Paths:
    """Paths end to end. A *leg* is one segment of one path."""

    segment: Ints
    turn: Ints  # the turn that ends each leg, or -1
    first: Ints  # the first leg of each path

    @classmethod
    def of(cls, segment: Ints, first: Ints, turns: Turns) -> "Paths":
        turn = turns.rows(segment, np.roll(segment, -1))
        turn[first - 1] = -1  # for the first path, that is the very last leg
        return cls(segment, turn, first)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.first, append=len(self.segment))

    @cached_property
    def last(self) -> Ints:
        return self.first + self.sizes - 1

    def total(self, by_leg: np.ndarray) -> Floats:
        return np.asarray(np.add.reduceat(by_leg, self.first))

    def before(self, by_leg: Floats) -> Floats:
        """For each leg, the sum over the earlier legs of its path."""
        running = np.cumsum(by_leg, dtype=np.float64) - by_leg
        return np.asarray(running - self.spread(running[self.first]))

    def spread(self, by_path: np.ndarray) -> np.ndarray:
        return np.repeat(by_path, self.sizes)

    def by_turn(self, values: np.ndarray, otherwise: float = 1) -> np.ndarray:
        """The value of the turn that ends each leg."""
        if not len(values):
            return np.full(len(self.turn), otherwise, values.dtype)
        return np.where(self.turn < 0, values.dtype.type(otherwise), values[self.turn])

    def turn_factors(self, turns: Turns) -> Floats:
        """What the turns at its two ends make of each leg's mean."""
        return np.asarray(self.by_turn(turns.before) * np.roll(self.by_turn(turns.after), 1))

    def trip_factors(self, factors: TripFactors) -> Floats:
        by_leg: Floats = factors.segment[self.segment, MIDDLE] * self.by_turn(factors.turn)
        for end, legs in ((FIRST, self.first), (LAST, self.last)):
            by_leg[legs] *= factors.segment[self.segment[legs], end]
        return by_leg


class Legs(NamedTuple):
    """What is expected of each leg when it is reached. Only the part that is driven counts."""

    length_m: Floats
    usual_s: Floats  # the mean in usual traffic, with its turns
    factor: Floats  # what live evidence makes of that
    delays: Delays  # the votes' part in that evidence

    @classmethod
    def usual(cls, length_m: Floats, usual_s: Floats) -> "Legs":
        return cls(length_m, usual_s, np.ones_like(usual_s), Delays.none(len(usual_s)))


def describe(
    model: Model, factors: TripFactors, paths: Paths, legs: Legs, depart_slot: Ints
) -> tuple[Floats, Floats]:
    """For each path, the sum that the trip model corrects, and the features that it does so by."""
    segment, areas, total = paths.segment, model.areas, paths.total
    calm_s = legs.usual_s * paths.trip_factors(factors) + 1e-6
    live_s = calm_s * legs.factor
    sum_s, length_m = total(live_s), total(legs.length_m) + 1e-6

    def mean(by_leg: np.ndarray) -> Floats:
        return total(by_leg * live_s) / sum_s

    free_s = legs.length_m * (model.free_flow_s[segment] / model.network.length_m[segment])
    start, end = (areas.position_m[segment[ends]] for ends in (paths.first, paths.last))
    kind, noise = paths.by_turn(model.turns.kind, 0), model.delays.noise[segment]
    day_type, of_day = np.divmod(model.calendar.periods(depart_slot), DAY_PERIODS)
    angles = np.outer([1, 2, 3], 2 * np.pi * of_day / DAY_PERIODS)
    slot, half_hour = paths.spread(depart_slot), max(30 * MINUTE_MS // model.slot_ms, 1)
    now_s, later_s = (total(model.mean_at(segment, slot + ahead)) for ahead in (0, half_hour))
    least_s, middle_s, most_s = total(factors.week_s[segment]).T
    features = [
        np.log(sum_s),
        np.log(length_m / sum_s),
        np.log(total(free_s) / sum_s + 1e-6),
        np.log(total(legs.usual_s) / total(calm_s) + 1e-6),
        np.log(paths.sizes / sum_s),
        *(np.sqrt(total(1.0 * (kind == side)) / sum_s) for side in (LEFT, RIGHT)),
        np.hypot(*(end - start).T) / length_m,
        mean(areas.motorway[segment]),
        mean(model.busyness[segment]),
        mean(noise),
        mean(model.delays.signal[segment]),
        np.sqrt(total((noise * live_s) ** 2)) / sum_s,
        *np.arcsinh(np.hstack([start, end]).T / 2000),
        *np.log([now_s / middle_s, later_s / now_s, most_s / least_s]),
        *np.sin(angles),
        *np.cos(angles),
        *(day_type == np.arange(DAY_TYPES)[:, None]),
        np.log(sum_s / total(calm_s)),
        mean(legs.delays.pin),
        *map(mean, legs.delays.parts.T),
        np.zeros(len(paths)),  # 1 only in training, for a trip that was cut from a longer trace
    ]
    return sum_s, np.column_stack(features).astype(np.float32)
