"""The one store of evidence: each witness's vote on each segment.

A *witness* is a vehicle, or one reading that names no vehicle. A vehicle has one vote on a
segment, which is its newest observation there.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Bools, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.model import Model
from roadmirror.model.profiles import MEDIAN, encode
from roadmirror.observations.batch import Observations

# A segment keeps its newest votes only. More would hardly move a mean, and the limit bounds memory.
KEPT_PER_SEGMENT = 64
VOTE = np.dtype(
    [
        ("witness", "<i8"),  # the vehicle, or a hash of the reading
        ("time_ms", "<i8"),
        ("segment", "<i4"),
        ("slot", "<i4"),
        ("count", "<i4"),  # the vehicles that a sensor's reading averages; 0 for a vehicle's vote
        ("log_time", "<f4"),
        ("log_usual", "<f4"),  # the log of the mean seconds then; a timed profile's median
        ("score", "<f4"),  # the log-odds of the time's rank in the segment's profile
    ]
)
_HOUR_MS = 3_600_000
LIVE_MS = 6 * _HOUR_MS  # older votes say nothing of the present traffic
AGE_MS = 48 * _HOUR_MS  # a segment keeps its last reading for this long, to tell its age
_FILTER_SIZE = 1 << 14  # of ``Vehicles.low_bits``
_MIX = np.uint64(0x9E3779B97F4A7C15)


def vote_memory_ms(model: Model) -> int:
    """A model with next to no history keeps votes for a week, since they are all that it knows."""
    return 168 * _HOUR_MS if model.learns_live else LIVE_MS


def as_votes(model: Model, rows: Observations) -> np.ndarray:
    """One ``VOTE`` for each observation, measured against the model's typical times."""
    votes = np.empty(len(rows), VOTE)
    votes["time_ms"], votes["segment"] = rows.time_ms, rows.segment
    votes["slot"] = slot = rows.time_ms // model.slot_ms
    votes["count"] = np.where(rows.vehicle, 0, rows.count)
    # Equal readings get one hash, so a repeat replaces its original.
    mixed = rows.time_ms.astype(np.uint64) * _MIX + rows.count.astype(np.uint64)
    mixed = (mixed * _MIX + rows.travel_time_s.view(np.uint32)) * _MIX
    votes["witness"] = np.where(rows.vehicle, rows.vehicle, mixed.view(np.int64))
    knots = model.knots(rows.segment, slot)
    votes["log_time"] = log_time = np.log(rows.travel_time_s)
    votes["log_usual"] = knots[:, MEDIAN] - model.profiles.shape[rows.segment, MEDIAN]
    votes["score"] = encode(knots, log_time)
    return votes


class VoteLists(NamedTuple):
    """Segment s has the ``held[s]`` votes from ``pool[first[s]]`` on, the oldest first."""

    pool: np.ndarray
    first: Ints
    held: Ints


class Vehicles(NamedTuple):
    """A set of vehicles, in which a kernel can look one up with ``is_among``."""

    ids: Ints  # sorted
    low_bits: Bools  # marks how they end, which rules most others out without a search

    @classmethod
    def of(cls, vehicles: ArrayLike) -> "Vehicles":
        """A 0, which stands for no vehicle, is left out."""
        ids, low_bits = np.sort(np.asarray(vehicles, np.int64)), np.zeros(_FILTER_SIZE, np.bool_)
        low_bits[ids % _FILTER_SIZE] = True
        return cls(ids[ids != 0], low_bits)


class VoteChange(NamedTuple):
    """What some new observations did to the votes."""

    segments: Ints  # those that got news
    came: np.ndarray  # the votes that were added
    went: np.ndarray  # the votes that were replaced or crowded out


class Votes:
    """The votes on all segments. They depend only on the set of observations added.

    A segment that has news gets a new list at the end of the pool, so adding costs what the news
    does. The holes that this leaves are closed when the pool is full.
    """

    def __init__(self, model: Model, rows: np.ndarray | None = None) -> None:
        """Start with no votes, or with those that ``rows()`` gave for the same model."""
        pool = np.empty(0, VOTE) if rows is None else rows
        count = np.bincount(pool["segment"], minlength=len(model.network))
        self._model, self._from_ms = model, (-(2**62), -(2**62))
        self.lists = VoteLists(pool, np.cumsum(count) - count, count.astype(np.int32))
        self._held = self._used = len(pool)

    def __len__(self) -> int:
        return self._held

    def rows(self) -> np.ndarray:
        """All the votes, sorted by segment and then by time."""
        if self._used != self._held:
            self._compact(self._held // 2)
        return self.lists.pool[: self._held]

    def vehicles(self) -> Ints:
        """The vehicles that have a vote, sorted."""
        rows = self.rows()
        # np.unique would hold the GIL, and keep every request waiting.
        each = np.sort(rows["witness"][rows["count"] == 0])
        return np.compress(np.diff(each, prepend=0) != 0, each)

    def newest_ms(self, voted: Ints) -> int:
        """The time of the newest vote on some segments that have votes, or 0 if there are none."""
        pool, first, held = self.lists
        return int(pool["time_ms"][first[voted] + held[voted] - 1].max(initial=0))

    def forget(self, slot: int, memory_ms: int) -> None:
        """Drop the votes that are too old in this slot, and take no such votes from now on."""
        now_ms = slot * self._model.slot_ms
        self._from_ms = now_ms - memory_ms, now_ms - max(memory_ms, AGE_MS)
        self._held -= _forget(self.lists, *self._from_ms)

    def add(self, observations: Observations) -> VoteChange:
        """Give each observation a vote, unless it is too old or its witness has a newer one."""
        from_ms = np.where(observations.vehicle, *self._from_ms)
        order = np.flatnonzero(observations.time_ms >= from_ms)
        rows = observations[order[np.argsort(observations.segment[order])]]
        news = as_votes(self._model, rows)
        segments = rows.segment[np.diff(rows.segment, prepend=-1) != 0]
        room = len(news) + int(self.lists.held[segments].sum())
        if self._used + room > len(self.lists.pool):
            self._compact(room + self._held // 2)
        came, went = _merge(self.lists, self._used, news)
        self._used += room
        self._held += len(came) - len(went)
        return VoteChange(segments, came, went)

    def without(self, vehicles: Vehicles) -> tuple["Votes", np.ndarray]:
        """A copy that lacks the votes of those vehicles, and the votes that it lacks."""
        others = copy.copy(self)
        others._compact(0, vehicles)
        return others, others.lists.pool[len(others) :]

    def _compact(self, room: int, hidden: Vehicles | None = None) -> None:
        """Move to a new pool with no holes, with ``room`` to spare and no ``hidden`` vehicles."""
        old = self.lists
        self.lists = VoteLists(np.empty(self._held + room, VOTE), *map(np.empty_like, old[1:]))
        self._held = self._used = _copy(old, self.lists, hidden or Vehicles.of([]))


@kernel
def _forget(lists: VoteLists, from_ms: int, last_reading_from_ms: int) -> int:
    """Drop the votes from before ``from_ms``, and return how many were dropped.

    A reading that is its segment's only vote is kept back to ``last_reading_from_ms``.
    """
    pool, first, count = lists
    forgotten = 0
    for segment in range(len(count)):
        while count[segment]:
            oldest = pool[first[segment]]
            is_last_reading = count[segment] == 1 and oldest["count"] > 0
            if oldest["time_ms"] >= (last_reading_from_ms if is_last_reading else from_ms):
                break
            first[segment] += 1
            count[segment] -= 1
            forgotten += 1
    return forgotten


@kernel
def _copy(old: VoteLists, new: VoteLists, hidden: Vehicles) -> int:
    """Copy the lists end to end without the ``hidden`` vehicles, and count the votes copied.

    The hidden votes go to the end of the new pool.
    """
    (pool, first, count), (new_pool, new_first, new_count) = old, new
    used, spare = 0, len(new_pool) - 1
    for segment in range(len(count)):
        new_first[segment] = used
        for row in range(first[segment], first[segment] + count[segment]):
            vote = pool[np.uint64(row)]
            is_hidden = is_among(vote["witness"], hidden)
            new_pool[np.uint64(spare if is_hidden else used)] = vote
            used, spare = used + (not is_hidden), spare - is_hidden
        new_count[segment] = used - new_first[segment]
    return used


@borrowing
def is_among(vehicle: int, vehicles: Vehicles) -> bool:
    """Whether a vehicle is in the set. The binary search has no branch for a processor to guess."""
    ids, low, left = vehicles.ids, 0, len(vehicles.ids)
    if not (left and vehicles.low_bits[vehicle & (_FILTER_SIZE - 1)]):
        return False
    while left > 1:
        half = left >> 1
        low, left = low + half * (ids[np.uint64(low + half)] <= vehicle), left - half
    return bool(ids[low] == vehicle)


@kernel
def _merge(lists: VoteLists, used: int, news: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add new votes, which are sorted by segment. Return the votes that came and those that went.

    Each segment with news has its list copied to the pool's free rows, from ``used`` on. A new
    vote then replaces its witness's older one, and is inserted in order of time.
    """
    pool, first, count = lists
    came, went, comers, goers = np.empty_like(news), np.empty_like(news), 0, 0
    segment, start, end = -1, used, used
    for vote in news:
        if vote["segment"] != segment:
            segment, start = vote["segment"], end
            for row in range(first[segment], first[segment] + count[segment]):
                pool[end] = pool[row]
                end += 1
        own = start
        while own < end and pool[own]["witness"] != vote["witness"]:
            own += 1
        if own < end:
            held = pool[own]
            if (held["time_ms"], held["log_time"]) >= (vote["time_ms"], vote["log_time"]):
                first[segment] = start
                continue
            went[goers], goers, end = pool[own], goers + 1, end - 1
            for row in range(own, end):
                pool[row] = pool[row + 1]
        place, end = end, end + 1
        while place > start and _is_newer(pool[place - 1], vote):
            pool[place], place = pool[place - 1], place - 1
        pool[place], came[comers], comers = vote, vote, comers + 1
        if end - start > KEPT_PER_SEGMENT:
            went[goers], goers, start = pool[start], goers + 1, start + 1
        first[segment], count[segment] = start, end - start
    return came[:comers], went[:goers]


@borrowing
def _is_newer(vote: Any, other: Any) -> bool:
    """Whether ``vote`` sorts after ``other``. The witness breaks a tie, not the arrival order."""
    return bool((vote["time_ms"], other["witness"]) > (other["time_ms"], vote["witness"]))
