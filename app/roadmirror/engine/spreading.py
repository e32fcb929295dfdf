"""From the votes to a delay for every segment.

Spin i stands for segment i's delay in units of its own signal. A vote is a weak mirror on it,
whose strength is the signal's share of that vote's variance, and mirror BP carries the evidence
along the roads. It runs twice: on the votes of the last minutes, and on those of the last hours.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import inline, kernel
from roadmirror.engine.votes import Sightings, Votes
from roadmirror.ising.solver import Convergence, MirrorSolver
from roadmirror.model.delays import FADES_MIN, JAM_FADE_MIN, PARTS, Delays, capped
from roadmirror.model.model import Model

DEFAULT_MIN_VEHICLES = 3
_LOG_ODDS_A_SIGNAL = 0.5
_REACH_A_VEHICLE = np.log(1.2)  # how far each vehicle that was off the usual time can move a road
_MOST_CITY_DELAY = 0.5
_LEAST_TO_AGREE = 3
_LEAST_JAM_NOISE = 0.2


class FleetState(NamedTuple):
    """All that a snapshot holds of the vehicles."""

    delays: Delays
    sightings: Sightings
    convergence: Convergence
    newest_ms: int


class Spreader:
    """Holds the messages, from which each solve starts. They do not change its answer."""

    def __init__(self, model: Model, min_vehicles: int = DEFAULT_MIN_VEHICLES) -> None:
        self._model, self.min_vehicles = model, min_vehicles

    @cached_property
    def _solvers(self) -> tuple[MirrorSolver, MirrorSolver]:
        return self._model.new_solver(), self._model.new_solver()

    def state(self, votes: Votes, slot: int) -> FleetState | None:
        if not len(votes.segment):
            return None
        delays, convergence = self.solve(votes, slot)
        sightings = Sightings.of(self._model, votes, slot, self.min_vehicles)
        return FleetState(delays, sightings, convergence, int(votes.time_ms.max()))

    def solve(self, votes: Votes, slot: int) -> tuple[Delays, Convergence]:
        """Ages count in whole slots, so that within a slot only news changes the answer."""
        model, size, areas = self._model, len(self._model.network), self._model.areas
        age = slot - votes.time_ms // model.slot_ms
        minutes = np.arange(age.max(initial=0) + 1) * model.calendar.slot_min
        fading = np.exp(-np.minimum(minutes / FADES_MIN[:, None], 30)).astype(np.float32)

        level = self._level(votes) if model.learns_live else np.ones(size, np.float32)
        votes = votes._replace(due_s=votes.due_s * level[votes.segment])
        delay = capped(votes.seconds, votes.due_s) - np.float32(model.delays.centre)
        count, total, unusual = _by_segment(votes.segment, age, delay, fading[:2], size)

        parts, signal = np.empty((size, len(PARTS)), np.float32), model.delays.signal
        strength = count * (signal / model.delays.noise) ** 2
        pin, unit = strength / (1 + strength), signal / _LOG_ODDS_A_SIGNAL
        target, ends = total / np.maximum(count, 1e-20) / unit, []
        for part, solver in enumerate(self._solvers):
            ends.append(solver.solve(0.0, pin[part], target[part]))
            parts[:, part] = solver.log_odds * unit
        parts[:, 2] = _by_area(votes, delay, fading[2][age], areas.district, 300, 5.0, np.inf)
        # One street's jam is no news of the whole city, however long it is.
        parts[:, 3] = _by_area(votes, delay, fading[3][age], areas.city, 600, 5.0, _MOST_CITY_DELAY)

        limit = _REACH_A_VEHICLE * _most_nearby(model.graph.edges, unusual)
        jam, jam_trust = self._jams(votes, age * model.calendar.slot_min)
        seen = np.bincount(votes.segment, minlength=size).astype(np.float32)
        delays = Delays(level, parts, limit.astype(np.float32), jam, jam_trust, pin[0], seen)
        return delays, max(ends, key=lambda end: (not end.converged, end.sweeps))

    def _level(self, votes: Votes) -> Floats:
        """All-day means from all the votes, as ratios to the model's: coarse groups first."""
        areas, size = self._model.areas, len(self._model.network)
        level, unfaded = np.ones(size, np.float32), np.ones_like(votes.due_s)
        groups = (
            (areas.city, 600, 0.5),
            (areas.road_class, 600, 1.0),
            (areas.district, 300, 2.0),
            (areas.block, 60, 3.0),
            (np.arange(size, dtype=np.int32), 5, 2.0),
        )
        for area, usual_s, prior in groups:
            so_far = votes._replace(due_s=votes.due_s * level[votes.segment])
            delay = capped(votes.seconds, so_far.due_s) - np.float32(self._model.delays.centre)
            step = np.log1p(_by_area(so_far, delay, unfaded, area, usual_s, prior, np.inf))
            if area is groups[-1][0]:
                reach = _REACH_A_VEHICLE / 2 * np.bincount(votes.segment, _unusual(delay), size)
                step = np.clip(step, -reach, reach)
            level *= np.exp(step)
        # While a lone vehicle is all that is known, its pace may be its own.
        reach = _REACH_A_VEHICLE / 2 * (1 + np.count_nonzero(np.diff(votes.vehicle))) ** 2
        return np.asarray(np.exp(np.log(level).clip(-reach, reach)), np.float32)

    def _jams(self, votes: Votes, age_min: Floats) -> tuple[Floats, Floats]:
        """The delay that enough of a segment's last few vehicles had at least, and how sure it is.

        Capped votes cannot show a standstill. Agreement can, even if the history never saw one.
        """
        model, needed = self._model, max(self.min_vehicles, _LEAST_TO_AGREE)
        jam, trust = np.zeros((2, len(model.network)), np.float32)
        rows = np.flatnonzero(age_min <= max(JAM_FADE_MIN, model.calendar.slot_min))
        rows = rows[np.bincount(votes.segment[rows])[votes.segment[rows]] >= needed]
        rows = rows[votes.take(rows).ranks() < 2 * needed - 1]
        excess = np.log(votes.seconds[rows] / votes.due_s[rows])
        rows, excess = rows[excess > 0], excess[excess > 0]
        order = np.lexsort((-excess, votes.segment[rows]))
        rows, excess, segment = rows[order], excess[order], votes.segment[rows[order]]
        agreed = np.flatnonzero(np.arange(len(rows)) - segment.searchsorted(segment) == needed - 1)

        segment, excess = segment[agreed], excess[agreed]
        noise = np.maximum(model.delays.noise[segment], _LEAST_JAM_NOISE)
        sure = np.clip(excess * np.sqrt(needed) / noise / 2 - 1, 0, 1)
        newest_min = age_min[rows[agreed[:, None] - np.arange(needed)]].min(axis=1)
        overdue_min = np.maximum(newest_min - model.calendar.slot_min, 0)
        jam[segment], trust[segment] = excess, sure * np.exp(-overdue_min / JAM_FADE_MIN)
        return jam, trust


@inline
def _unusual(delay: Floats) -> Floats:
    """A vote begins to count as unusual when it is a tenth off, and does in full at a fifth."""
    share: Floats = np.minimum(np.maximum(np.abs(delay) * 10 - 1, 0), 1)
    return share


@kernel
def _by_segment(
    segment: Ints, age: Ints, delay: Floats, fading: Floats, size: int
) -> tuple[Floats, Floats, Floats]:
    """For each of two ways of fading, the number of votes and the sum of their delays; and for
    the slower, the number of unusual votes.
    """
    count, total = np.zeros((2, size), np.float32), np.zeros((2, size), np.float32)
    unusual = np.zeros(size, np.float32)
    for row, at in enumerate(segment):
        for part in range(2):
            count[part, at] += fading[part, age[row]]
            total[part, at] += fading[part, age[row]] * delay[row]
        unusual[at] += fading[1, age[row]] * _unusual(delay[row])
    return count, total, unusual


@kernel
def _by_area(
    votes: Votes,
    delay: Floats,
    weight: Floats,
    area: Ints,
    usual_s: float,
    prior: float,
    most: float,
) -> Floats:
    """For each segment, the mean delay of the vehicles in its area, shrunk by ``prior`` vehicles.

    A vehicle that drove T seconds there counts T / (T + ``usual_s``), and so never more than one.
    Its delay counts up to ``most``.
    """
    areas = area.max() + 1
    own, sums = np.zeros((areas, 2)), np.zeros((areas, 2))
    touched, count = np.empty(areas, np.int32), 0
    for row in range(len(delay)):
        at, due_s = area[votes.segment[row]], weight[row] * votes.due_s[row]
        if own[at, 0] == 0:
            touched[count] = at
            count += 1
        own[at, 0] += due_s
        own[at, 1] += due_s * delay[row]
        if row + 1 == len(delay) or votes.vehicle[row + 1] != votes.vehicle[row]:
            for at in touched[:count]:
                sums[at, 0] += own[at, 0] / (own[at, 0] + usual_s)
                sums[at, 1] += min(own[at, 1], most * own[at, 0]) / (own[at, 0] + usual_s)
                own[at, 0] = own[at, 1] = 0
            count = 0
    return (sums[:, 1] / (sums[:, 0] + prior)).astype(np.float32)[area]


@kernel
def _most_nearby(edges: Ints, count: Floats) -> Floats:
    """The highest count of each segment or a neighbour, and at least 1."""
    most = np.maximum(count, np.float32(1))
    for edge in range(len(edges)):
        first, second = edges[edge, 0], edges[edge, 1]
        most[first] = max(most[first], count[second])
        most[second] = max(most[second], count[first])
    return most
