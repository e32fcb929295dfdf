"""What vehicles have reported: one vote for each vehicle and segment, which is its newest."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.model.memory import NEVER
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations

# More would hardly move a mean, and the limit bounds memory at any rate of input.
KEPT_PER_SEGMENT = 64
_HOUR_MS = 3_600_000


def vote_memory_ms(model: Model) -> int:
    """A model with next to no history keeps votes for a week, since they are all that it knows."""
    return (168 if model.learns_live else 6) * _HOUR_MS


class Votes(NamedTuple):
    """Sorted by vehicle and then segment. They depend only on the set of observations added."""

    vehicle: Ints
    segment: Ints
    time_ms: Ints
    seconds: Floats
    due_s: Floats  # the segment's usual mean at that time

    @classmethod
    def of(cls, model: Model, rows: Observations) -> "Votes":
        rows = rows[np.lexsort((rows.travel_time_s, rows.time_ms, rows.segment, rows.vehicle))]
        newest = np.ones(len(rows), np.bool_)
        newest[:-1] = (np.diff(rows.vehicle) != 0) | (np.diff(rows.segment) != 0)
        rows = rows[newest]
        due_s = model.mean_at(rows.segment, rows.time_ms // model.slot_ms)
        return cls(rows.vehicle, rows.segment, rows.time_ms, rows.travel_time_s, due_s)

    def take(self, rows: Ints | Bools) -> "Votes":
        rows = np.flatnonzero(rows) if rows.dtype == np.bool_ else rows  # once, not five times
        return Votes._make(column.take(rows) for column in self)

    def joined(self, news: "Votes", from_ms: int) -> "Votes":
        """With the news, and without what is older than ``from_ms``."""
        both = Votes._make(map(np.concatenate, zip(self, news, strict=True)))
        kept = _merged(both, len(self.segment), from_ms)
        segment = both.segment.take(kept)
        crowded = np.flatnonzero((np.bincount(segment) > KEPT_PER_SEGMENT).take(segment))
        surplus = crowded[both.take(kept[crowded]).ranks() >= KEPT_PER_SEGMENT]
        return both.take(np.delete(kept, surplus))

    def ranks(self) -> Ints:
        """Each vote's place among those of its segment, the newest being 0."""
        return _ranks(self.segment, _newest_first(self.time_ms))


class Sightings(NamedTuple):
    """What may be told of the vehicles on each segment."""

    newest_slot: Ints  # of any of them: only totals of this are published
    slot: Ints  # the last slot from which on ``min_vehicles`` were seen, or ``NEVER``

    @classmethod
    def of(cls, model: Model, votes: Votes, now_slot: int, min_vehicles: int) -> "Sightings":
        size, slot = len(model.network), votes.time_ms // model.slot_ms
        ranks = _ranks(votes.segment, np.argsort((now_slot - slot).astype(np.int16), kind="stable"))
        slots = np.full((2, size), NEVER, np.int32)
        for column, rank in zip(slots, (0, min_vehicles - 1), strict=True):
            rows = np.flatnonzero(ranks == rank)
            column[votes.segment[rows]] = slot[rows]
        return cls(*slots)


def _newest_first(time_ms: Ints) -> Ints:
    """A stable order, by a sort of plain numbers, which is many times quicker."""
    keys = ((time_ms.max(initial=0) - time_ms) << 32) + np.arange(len(time_ms))
    return np.asarray(np.sort(keys) & 0xFFFFFFFF)


@kernel
def _merged(both: Votes, first_new: int, from_ms: int) -> Ints:
    """The rows to keep of two sorted runs, in order."""
    rows, count = np.empty(len(both.segment), np.int64), 0
    old, new, end = 0, first_new, len(both.segment)
    while old < first_new or new < end:
        if old < first_new and new < end:
            old_key = both.vehicle[old], both.segment[old]
            new_key = both.vehicle[new], both.segment[new]
            from_old, from_new = old_key <= new_key, new_key <= old_key
        else:
            from_old, from_new = old < first_new, new < end
        row = old if from_old else new
        if from_old and from_new:
            newer = (both.time_ms[new], both.seconds[new]) > (both.time_ms[old], both.seconds[old])
            row = new if newer else old
        old, new = old + from_old, new + from_new
        rows[count] = row
        count += both.time_ms[row] >= from_ms
    return rows[:count]


@kernel
def _ranks(segment: Ints, order: Ints) -> Ints:
    ranks = np.empty(len(segment), np.int32)
    seen = np.zeros(segment.max() + 1 if len(segment) else 0, np.int32)
    for row in order:
        ranks[row] = seen[segment[row]]
        seen[segment[row]] += 1
    return ranks
