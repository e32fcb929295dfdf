"""Combines the observations of one segment and slot into a single reading."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.observations.batch import Observations

# More would hardly move the median, and the limit bounds memory at any rate of input.
KEPT_PER_READING = 16
# When the vehicles split evenly, the stranger half moves the reading by at most this factor.
_STRANGER_HALF_PULL = np.log(1.25)


class Readings(NamedTuple):
    """One row for each segment and slot that was observed, sorted by segment and then slot."""

    segment: Ints  # int32
    slot: Ints  # int32: slots since 1970
    log_time: Floats  # float32: the log of the travel time in seconds
    vehicles: Ints  # int32
    newest_ms: Ints  # int64

    def take(self, rows: np.ndarray) -> "Readings":
        return Readings(*(column[rows] for column in self))


def distinct(observations: Observations, slot_ms: int) -> Observations:
    """The newest few observations of each segment and slot, without repeats, in a fixed order.

    The result depends only on the set given, and ``distinct`` of a part may stand in for the part.
    """
    # Among observations of one instant, a hash decides which are kept: their size must not.
    shuffled = observations.travel_time_s.view(np.uint32) * np.uint32(0x9E3779B1)
    keys = (
        observations.vehicle,
        observations.count,
        shuffled,
        observations.time_ms,
        observations.segment,
    )
    order = np.lexsort((observations.time_ms, observations.segment))
    instants = _starts(observations.segment[order], observations.time_ms[order])
    sizes = np.diff(instants, append=len(order))
    tied = np.repeat(sizes > 1, sizes)  # few, as a rule: only they need the other keys
    order[tied] = order[tied][np.lexsort([key[order[tied]] for key in keys])]
    rows = observations[order[_starts(*(key[order] for key in keys))]]
    first = _starts(rows.segment, rows.time_ms // slot_ms)
    ends = np.append(first[1:], len(rows))[: len(first)]
    return rows[np.repeat(ends, ends - first) - np.arange(len(rows)) <= KEPT_PER_READING]


def combine(rows: Observations, slot_ms: int, typical: Floats | None = None) -> Readings:
    """The median vehicle of each segment and slot, from the output of ``distinct``.

    An even split has two medians. The reading is then their mean, but stays close to the one
    nearer to ``typical`` (a log time for each row), so one wild value cannot rule a pair.
    """
    slot = (rows.time_ms // slot_ms).astype(np.int32)
    first = _starts(rows.segment, slot)
    last = np.append(first[1:], len(rows))[: len(first)] - 1
    by_time = np.lexsort((rows.travel_time_s, np.repeat(first, last - first + 1)))
    log_time = np.log(rows.travel_time_s[by_time])
    passed = np.cumsum(rows.count[by_time], dtype=np.int64)
    vehicles = np.diff(passed[last], prepend=0)
    half = passed[last] - vehicles / 2
    lower = log_time[np.searchsorted(passed, half, "left")]
    upper = log_time[np.searchsorted(passed, half, "right")]
    median = (lower + upper) / 2
    if typical is not None:
        nearer = np.where(typical[first] < median, lower, upper)
        median = np.clip(median, nearer - _STRANGER_HALF_PULL, nearer + _STRANGER_HALF_PULL)
    return Readings(
        rows.segment[first],
        slot[first],
        median.astype(np.float32),
        np.minimum(vehicles, np.iinfo(np.int32).max).astype(np.int32),
        rows.time_ms[last],
    )


def _starts(*columns: Ints) -> Ints:
    """The rows that differ from the row before in any column."""
    differs = np.zeros(len(columns[0]), np.bool_)
    differs[:1] = True
    for column in columns:
        differs[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(differs)
