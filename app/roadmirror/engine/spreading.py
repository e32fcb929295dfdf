"""From the votes to a delay for every segment.

Spin i stands for segment i's delay in units of its own signal. A vote is a weak mirror on it,
whose strength is the signal's share of that vote's variance, and mirror BP carries the evidence
along the roads. It runs twice: on the votes of the last minutes, and on those of the last hours.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.engine.area_delays import AreaDelays
from roadmirror.engine.tallies import Tallies, Weighing, find_jams, tally, unusualness, weigh
from roadmirror.engine.votes import VoteChange, Votes
from roadmirror.ising.solver import Convergence
from roadmirror.model.delays import PARTS, Delays
from roadmirror.model.model import Model

DEFAULT_MIN_VEHICLES = 3
_LOG_ODDS_A_SIGNAL = 0.5
_REACH_A_VEHICLE = np.log(1.2)  # how far each vehicle that was off the usual time can move a road
_MOST_CITY_DELAY = 0.5  # One street's jam is no news of the whole city, however long it is.
_UNFADED = np.ones(1, np.float32)


class Sightings(NamedTuple):
    """What may be told of the vehicles on each segment."""

    newest_slot: Ints  # of any of them: only totals of this are published
    slot: Ints  # the last slot from which on ``min_vehicles`` were seen, or ``NEVER``


class FleetState(NamedTuple):
    """All that a snapshot holds of the vehicles."""

    delays: Delays
    sightings: Sightings
    convergence: Convergence
    newest_ms: int


class Spreader:
    """Holds the last sums and messages, which news then changes only as far as it reaches.

    They spare work, and do not change the answer.
    """

    def __init__(
        self, model: Model, min_vehicles: int = DEFAULT_MIN_VEHICLES, tolerance: float = 0.0
    ) -> None:
        """``tolerance`` may ask for a rougher solve than the model's own."""
        size, areas = len(model.network), model.areas
        self._model, self._min_vehicles = model, min_vehicles
        self._solvers = model.new_solver(), model.new_solver()
        for solver in self._solvers:
            solver.tolerance = max(solver.tolerance, tolerance)
        self._by_area = (
            AreaDelays(areas.district, 300, 5),
            AreaDelays(areas.city, 600, 5, _MOST_CITY_DELAY),
        )
        self._all, self._ones = np.arange(size, dtype=np.int32), np.ones(size, np.float32)
        self._tallies, self._limit = Tallies.empty(size), np.empty(size, np.float32)
        self._pin = np.empty((2, size), np.float32)
        self._weighing: Weighing | None = None
        self._newest_ms = self._changes_left = 0

    def twin(self) -> "Spreader":
        """Another, whose first solve starts from these messages."""
        twin = Spreader(self._model, self._min_vehicles)
        twin._solvers = self._solvers[0].copy(), self._solvers[1].copy()
        return twin

    def solve(self, votes: Votes, slot: int) -> FleetState:
        rows = votes.rows()
        level = self._level(votes, slot) if self._model.learns_live else self._ones
        self._weighing = weighing = Weighing.of(self._model, slot, level)
        for sums, fading in zip(self._by_area, weighing.fading[2:], strict=True):
            sums.clear()
            sums.add(rows, *weigh(rows, weighing, fading))
        self._newest_ms = int(rows["time_ms"].max(initial=0))
        self._changes_left = 0 if self._model.learns_live else len(rows)
        return self._spread(votes, weighing, self._all)

    def update(self, votes: Votes, slot: int, change: VoteChange) -> FleetState:
        """Go on from the last answer. After as much news as there were votes, start afresh."""
        self._changes_left -= len(change.came)
        weighing = self._weighing
        if weighing is None or weighing.slot != slot or self._changes_left < 0:
            return self.solve(votes, slot)
        for sums, fading in zip(self._by_area, weighing.fading[2:], strict=True):
            sums.add(change.came, *weigh(change.came, weighing, fading))
            sums.add(change.went, *weigh(change.went, weighing, -fading))
        self._newest_ms = int(change.came["time_ms"].max(initial=self._newest_ms))
        return self._spread(votes, weighing, change.segments)

    def _spread(self, votes: Votes, weighing: Weighing, segments: Ints) -> FleetState:
        model, tallies, whole = self._model, self._tallies, segments is self._all
        signal, noise = model.delays.signal, model.delays.noise
        tally(votes.lists, segments, weighing, self._min_vehicles, tallies)
        find_jams(votes.lists, segments, weighing, noise, self._min_vehicles, tallies)
        ends = []
        for part, solver in enumerate(self._solvers):
            pin, target = _mirrors(tallies, part, signal, noise, segments, self._pin[part])
            ends.append(
                solver.solve(0.0, pin, target) if whole else solver.update(segments, 0, pin, target)
            )
        graph, reached = model.neighbours, segments if whole else model.around(segments)
        _set_limits(graph.indptr, graph.indices, tallies.unusual, reached, self._limit)

        minutes, hours = (solver.log_odds for solver in self._solvers)
        district, city = ((sums.by_area(), sums.area) for sums in self._by_area)
        delays = Delays(
            weighing.level,
            _parts(signal, minutes, hours, *district, *city),
            self._limit.copy(),
            tallies.jam.copy(),
            tallies.jam_trust.copy(),
            self._pin[0].copy(),
            votes.lists.held.astype(np.float32),
        )
        sightings = Sightings(tallies.newest_slot.copy(), tallies.shared_slot.copy())
        worst = max(ends, key=lambda end: (not end.converged, end.sweeps))
        return FleetState(delays, sightings, worst, self._newest_ms)

    @cached_property
    def _by_group(self) -> list[AreaDelays]:
        areas = self._model.areas
        return [
            AreaDelays(areas.city, 600, 0.5),
            AreaDelays(areas.road_class, 600, 1),
            AreaDelays(areas.district, 300, 2),
            AreaDelays(areas.block, 60, 3),
            AreaDelays(self._all, 5, 2),
        ]

    def _level(self, votes: Votes, slot: int) -> Floats:
        """All-day means from all the votes, as ratios to the model's: coarse groups first."""
        rows, level = votes.rows(), self._ones.copy()
        weighing = Weighing.of(self._model, slot, level)
        for sums in self._by_group:
            due_s, delay = weigh(rows, weighing, _UNFADED)
            sums.clear()
            sums.add(rows, due_s, delay)
            step = np.log1p(sums.by_area())
            if sums.area is self._all:
                unusual = np.bincount(rows["segment"], unusualness(delay), len(level))
                step = step.clip(-_REACH_A_VEHICLE / 2 * unusual, _REACH_A_VEHICLE / 2 * unusual)
            level *= np.exp(step)[sums.area]
        # While a lone vehicle is all that is known, its pace may be its own.
        reach = _REACH_A_VEHICLE / 2 * len(votes.vehicles()) ** 2
        return np.asarray(np.exp(np.log(level).clip(-reach, reach)), np.float32)


@kernel
def _mirrors(
    tallies: Tallies, part: int, signal: Floats, noise: Floats, segments: Ints, pins: Floats
) -> tuple[Floats, Floats]:
    """The pin and the target of those segments. The pin is also noted in ``pins``."""
    count, total = tallies.weight[part], tallies.total[part]
    pin, target = np.empty(len(segments), np.float32), np.empty(len(segments), np.float32)
    for row, at in enumerate(segments):
        shared = count[at] * signal[at] ** 2
        pins[at] = pin[row] = shared / (shared + noise[at] ** 2)
        target[row] = _LOG_ODDS_A_SIGNAL * total[at] / (max(count[at], 1e-20) * signal[at])
    return pin, target


@kernel
def _set_limits(first: Ints, nearby: Ints, unusual: Floats, segments: Ints, limit: Floats) -> None:
    """By the most unusual votes on the segment or a neighbour, and at least by one."""
    for segment in segments:
        most = max(unusual[segment], np.float32(1))
        for row in range(first[segment], first[segment + 1]):
            most = max(most, unusual[nearby[row]])
        limit[segment] = _REACH_A_VEHICLE * most


@kernel
def _parts(
    signal: Floats,
    minutes: Floats,
    hours: Floats,
    by_district: Floats,
    district: Ints,
    by_city: Floats,
    city: Ints,
) -> Floats:
    parts = np.empty((len(signal), len(PARTS)), np.float32)
    for at in range(len(signal)):
        unit = signal[at] / np.float32(_LOG_ODDS_A_SIGNAL)
        parts[at, 0], parts[at, 1] = minutes[at] * unit, hours[at] * unit
        parts[at, 2], parts[at, 3] = by_district[district[at]], by_city[city[at]]
    return parts
