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
_FADE_MIN = 30  # A vote's weight in a segment's ratio falls by a factor of e in this time.
_PRIOR_VOTES = 1.5  # That ratio is shrunk as if so many more votes had found the road as usual.
_MOST_RATIO = 4  # One vehicle that stopped counts for no more than this.


class Testimony(NamedTuple):
    """Each array has a value for each stretch."""

    is_enough: Bools  # Enough vehicles were slow, and one of them lately.
    evidence_ms: Ints  # when the newest slow witness was there
    worst_ratio: Floats  # of the time that witnesses lately took to the usual, on any one segment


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

    weight = np.exp(-age_slots * slot_min / _FADE_MIN)
    excess = np.bincount(place, weight * (np.minimum(taken_s / expected_s, _MOST_RATIO) - 1))
    excess = excess / (np.bincount(place, weight) + _PRIOR_VOTES)
    worst_ratio = np.ones(count)
    np.maximum.at(worst_ratio, stretch_of_row[: len(excess)], 1 + excess)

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
    return Testimony((slow_vehicles >= min_vehicles) & is_fresh, evidence_ms, worst_ratio)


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
