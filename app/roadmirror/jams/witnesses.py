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


class Testimony(NamedTuple):
    """Each array has a value for each stretch."""

    is_enough: Bools  # Enough vehicles were slow, and one of them lately.
    evidence_ms: Ints  # when the newest slow witness was there
    minutes_log_ratio: Floats  # of the witnesses' time to the usual, over the last minutes
    hour_log_ratio: Floats  # the same over the last hour
    queue_s: Floats  # the time that a witness of the last minutes spent in a queue


def hear_witnesses(
    snapshot: Snapshot, votes: Votes, stretches: list[Ints], city_ratio: float, min_vehicles: int
) -> Testimony:
    """Sum up the votes on each stretch.

    Votes are judged against their usual time multiplied by ``city_ratio``. A sensor's reading
    counts as the vehicles that it averages, and its time is told exactly. A vehicle's time is
    told only as the start of its slot, so that it cannot be followed.
    """
    model, count = snapshot.model, len(stretches)
    rows = np.concatenate(stretches)
    stretch_of_row = np.repeat(np.arange(count), [len(each) for each in stretches])
    held, place = _votes_on(votes, rows)
    age_slots, slot_min = snapshot.slot - held["slot"], model.calendar.slot_min
    taken_s = np.exp(held["log_time"])
    expected_s = city_ratio * np.exp(held["log_usual"] + snapshot.evidence.level[held["segment"]])

    usual_s = snapshot.present.mean_s[rows] / snapshot.present.factor[rows]

    def total_s(by_vote: Floats, memory: _Memory) -> Floats:
        """For each stretch, the sum of its segments' usual seconds times their mean value."""
        weight = np.exp(-age_slots * slot_min / memory.fade_min)
        weights = np.bincount(place, weight, len(rows)) + memory.prior_votes
        means = np.bincount(place, weight * by_vote, len(rows)) / weights
        return np.bincount(stretch_of_row, usual_s * means).astype(float)

    ratio = np.minimum(taken_s / expected_s, _MOST_RATIO)
    log_ratio, whole_s = np.log(ratio), np.bincount(stretch_of_row, usual_s)

    counted = age_slots <= max(_COUNTED_MIN / slot_min, _FEWEST_SLOTS)
    lost_s = taken_s - SLOW_RATIO * expected_s
    stretch = stretch_of_row[place]
    slow_readings = counted & (held["count"] > 0) & (lost_s > 0)
    evidence_ms = np.zeros(count, np.int64)
    np.maximum.at(evidence_ms, stretch[slow_readings], held["time_ms"][slow_readings])
    slow_vehicles = np.bincount(stretch, held["count"] * slow_readings, count).astype(np.int64)

    driven = counted & (held["count"] == 0)
    of_stretch, slot = _slow_drives(stretch[driven], held.compress(driven), lost_s[driven])
    slow_vehicles += np.bincount(of_stretch, minlength=count)
    np.maximum.at(evidence_ms, of_stretch, slot * model.slot_ms)
    fresh_slots = max(_FRESH_MIN / slot_min, _FEWEST_SLOTS)
    is_fresh = snapshot.slot - evidence_ms // model.slot_ms <= fresh_slots
    return Testimony(
        is_enough=(slow_vehicles >= min_vehicles) & is_fresh,
        evidence_ms=evidence_ms,
        minutes_log_ratio=total_s(log_ratio, _LAST_MINUTES) / whole_s,
        hour_log_ratio=total_s(log_ratio, _LAST_HOUR) / whole_s,
        queue_s=total_s(np.maximum(ratio - _QUEUE_RATIO, 0), _LAST_MINUTES),
    )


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
