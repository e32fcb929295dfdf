"""What the vehicles and sensors on some stretches saw for themselves, from the engine's votes."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.engine.snapshot import Snapshot
from roadmirror.engine.votes import Votes

# A witness was slow if it took this many times the usual over its part of a stretch.
SLOW_RATIO = 1.1
# Slow witnesses are counted over so many minutes, and the newest must be of the last so many.
# Each time is at least two slots.
_COUNTED_MIN, _FRESH_MIN, _FEWEST_SLOTS = 90, 30, 2
_QUEUE_RATIO = 1.5  # Time beyond this multiple of the usual is taken as time spent in a queue.
_MOST_RATIO = 5  # One vehicle that stopped counts for no more than this.


class _Memory(NamedTuple):
    """How a segment's votes are averaged."""

    fade_min: float  # A vote's weight falls by a factor of e in this time.
    prior_votes: float  # So many more votes are taken to have found the road as usual.


_LAST_MINUTES, _LAST_HOUR = _Memory(10, 0.5), _Memory(60, 1.5)


class Delays(NamedTuple):
    """How slow the witnesses were. Each array has a value for each stretch."""

    minutes_log_ratio: Floats  # of their time to the usual, over the last minutes
    hour_log_ratio: Floats  # the same over the last hour
    queue_s: Floats  # the time that a witness of the last minutes spent in a queue


class Testimony(NamedTuple):
    """How many were slow, and when. Each array has a value for each stretch."""

    is_enough: Bools  # Enough vehicles were slow, and one of them lately.
    evidence_ms: Ints  # when the newest slow witness was there


class Witnesses:
    """The votes on some stretches, judged against their usual time multiplied by ``city_ratio``."""

    def __init__(
        self, snapshot: Snapshot, votes: Votes, stretches: list[Ints], city_ratio: float
    ) -> None:
        self._snapshot, self._rows = snapshot, np.concatenate(stretches)
        self._stretch_of_row = np.repeat(np.arange(len(stretches)), list(map(len, stretches)))
        self._held, self._place = held, _ = _votes_on(votes, self._rows)
        level = snapshot.evidence.level[held["segment"]]
        self._taken_s = np.exp(held["log_time"])
        self._expected_s = city_ratio * np.exp(held["log_usual"] + level)
        self._age_min = (snapshot.slot - held["slot"]) * snapshot.model.calendar.slot_min

    def delays(self) -> Delays:
        """Average each segment's votes, and weigh the segments by their usual time."""
        now, rows, place = self._snapshot.present, self._rows, self._place
        usual_s = now.mean_s[rows] / now.factor[rows]

        def shares_s(memory: _Memory) -> Floats:
            """For each vote, the part of its segment's usual seconds that it stands for."""
            weight = np.exp(-self._age_min / memory.fade_min)
            weights = np.bincount(place, weight, len(rows)) + memory.prior_votes
            return np.asarray(weight * (usual_s / weights)[place])

        whole_s, stretch = np.bincount(self._stretch_of_row, usual_s), self._stretch_of_row[place]
        ratio = np.minimum(self._taken_s / self._expected_s, _MOST_RATIO)
        log_ratio, queued = np.log(ratio), np.maximum(ratio - _QUEUE_RATIO, 0)
        minutes_s, hour_s = shares_s(_LAST_MINUTES), shares_s(_LAST_HOUR)
        of_minutes, of_hour, queue_s = (
            np.bincount(stretch, by_vote, len(whole_s)).astype(float)
            for by_vote in (minutes_s * log_ratio, hour_s * log_ratio, minutes_s * queued)
        )
        return Delays(of_minutes / whole_s, of_hour / whole_s, queue_s)

    def testimony(self, min_vehicles: int) -> Testimony:
        """Count the slow witnesses.

        A sensor's reading counts as the vehicles that it averages, and its time is told exactly. A
        vehicle's time is told only as the start of its slot, so that it cannot be followed.
        """
        model, held = self._snapshot.model, self._held
        count, slot_min = self._stretch_of_row[-1] + 1, model.calendar.slot_min
        counted = self._age_min <= max(_COUNTED_MIN, _FEWEST_SLOTS * slot_min)
        lost_s = self._taken_s - SLOW_RATIO * self._expected_s
        stretch = self._stretch_of_row[self._place]
        slow_readings = counted & (held["count"] > 0) & (lost_s > 0)
        evidence_ms = np.zeros(count, np.int64)
        np.maximum.at(evidence_ms, stretch[slow_readings], held["time_ms"][slow_readings])
        slow_vehicles = np.bincount(stretch, held["count"] * slow_readings, count).astype(np.int64)

        driven = counted & (held["count"] == 0)
        of_stretch, slot = _slow_drives(stretch[driven], held.compress(driven), lost_s[driven])
        slow_vehicles += np.bincount(of_stretch, minlength=count)
        np.maximum.at(evidence_ms, of_stretch, slot * model.slot_ms)
        fresh_slots = max(_FRESH_MIN / slot_min, _FEWEST_SLOTS)
        is_fresh = self._snapshot.slot - evidence_ms // model.slot_ms <= fresh_slots
        return Testimony((slow_vehicles >= min_vehicles) & is_fresh, evidence_ms)


def _votes_on(votes: Votes, rows: Ints) -> tuple[np.ndarray, Ints]:
    """The votes on some segments, and for each vote its segment's place in ``rows``."""
    pool, first, held = votes.lists
    place = np.repeat(np.arange(len(rows)), held[rows])
    starts = np.cumsum(held[rows]) - held[rows]
    return pool.take((first[rows] - starts)[place] + np.arange(len(place))), place


def _slow_drives(stretch: Ints, held: np.ndarray, lost_s: Floats) -> tuple[Ints, Ints]:
    """Find the vehicles whose ``lost_s`` add up to more than 0 over a stretch.

    The arrays have a row for each vote. Returns the stretch and the last slot of each such drive.
    """
    order = np.lexsort((held["witness"], stretch))
    stretch, witness = stretch[order], held["witness"][order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (stretch[1:] != stretch[:-1]) | (witness[1:] != witness[:-1])
    firsts = np.flatnonzero(is_first)
    is_slow = np.add.reduceat(lost_s[order], firsts) > 0
    slot = np.maximum.reduceat(held["slot"][order], firsts)[is_slow].astype(np.int64)
    return stretch[firsts][is_slow], slot
