"""Times all the paths of a search tree at once, by carrying a trip's sums from hop to hop."""

import mmap
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel, prefetch
from roadmirror.engine.readout import Estimates
from roadmirror.engine.snapshot import Snapshot
from roadmirror.network.derived import part_of
from roadmirror.routing.trees import Tree
from roadmirror.routing.trip_features import LENGTH_M, SUMS, Roads, TripSums, add_hop, metres_apart
from roadmirror.routing.trip_times import HIGH, MEDIAN, time_trips

# What is expected of a whole segment. The columns are those of ``Estimates`` with the same names.
_LOW_S, _MEDIAN_S, _HIGH_S, _TYPICAL_S, _MEAN_S, _FACTOR, _DOUBT = range(7)
_COLUMNS = _DOUBT + 1
# The rows of a path's table of hops. Only the part of a segment that is driven counts.
HOP_ROWS = (
    "length_m",
    "enter_after_s",
    "travel_time_s",
    "travel_time_low_s",
    "travel_time_high_s",
    "mean_travel_time_s",
)
SINCE_S = HOP_ROWS.index("enter_after_s")
_KEPT_MIN = 90  # Estimates are kept for the slots of this long after departure.
_HOPS_AHEAD = 12  # how far ahead a loop over hops prefetches


class _Kept(NamedTuple):
    """The estimates that the trees of one departure share. Each is written before its flag."""

    expected: Floats  # (slots, N, _COLUMNS)
    is_known: Bools  # (slots, N)

    @classmethod
    def blank(cls, slots: int, size: int) -> "_Kept":
        """Only the pages that the trees reach take memory.

        NumPy would ask for huge pages, and to clear those can take half as long as a small table.
        """
        pages = mmap.mmap(-1, 4 * slots * size * _COLUMNS + 1, access=mmap.ACCESS_COPY)
        expected = np.ndarray((slots, size, _COLUMNS), np.float32, pages)
        return cls(expected, np.zeros((slots, size), np.bool_))


_NONE_KEPT = _Kept.blank(0, 0)


class _Clock(NamedTuple):
    slot: int  # of departure
    depart_s: float  # into that slot
    slot_s: float


class _Entering(NamedTuple):
    """When each hop of a tree is entered, and what is expected of it then."""

    since_s: Floats  # (hops,): since departure, by the means of the hops before
    ahead: Ints  # (hops,): slots since that of departure
    asked: Ints  # (hops,): its row among the estimates that were last asked for, or -1
    expected: Floats  # (hops, _COLUMNS)


class TreeTimer:
    """Times the trees of one departure. Threads may share it."""

    def __init__(self, snapshot: Snapshot, slot: int, depart_s: float, *, many: bool) -> None:
        """The vehicle leaves ``depart_s`` into the slot. ``many`` trees share their estimates."""
        model, self._snapshot = snapshot.model, snapshot
        self._roads, self._kept = part_of(model, Roads.of), _NONE_KEPT
        self._clock = _Clock(slot, depart_s, model.slot_ms / 1000)
        if many:
            slots = max(int(_KEPT_MIN // model.calendar.slot_min), 1)
            self._kept = _Kept.blank(slots, len(model.network))

    def cells(self, tree: Tree) -> Floats:
        """``(3, goals)``: the median, the 90% point and the length. NaN stands for no path."""
        cells, found = np.full((3, len(tree.last)), np.nan), np.flatnonzero(tree.last >= 0)
        if len(found):
            trips = TripSums(*_add_up(self._roads, tree, self._as_reached(tree).expected))
            points = time_trips(self._snapshot.model, trips, self._clock.slot, by_ends=True)
            cells[:, found] = points[MEDIAN], points[HIGH], trips.sums[:, LENGTH_M]
        return cells

    def drive(self, path: Tree) -> tuple[TripSums, Floats]:
        """A path's sums in the forecast traffic and then in the usual, and its table of hops."""
        sums, apart_m, hops = _drive(self._roads, path, self._as_reached(path))
        return TripSums(sums, apart_m), hops

    def _as_reached(self, tree: Tree) -> _Entering:
        """Estimate each hop for the slot in which it is entered, which depends on those before.

        Each pass settles at least one more hop of each path, and as a rule nearly all of them.
        """
        snapshot, given = self._snapshot, (self._roads, tree, self._clock, self._kept)
        *columns, segments, slots = _set_off(*given, snapshot.present.mean_s)
        entering = _Entering._make(columns)
        while len(segments):
            segments, slots = _go_on(*given, entering, snapshot.estimate(segments, slots))
        return entering


@kernel
def _set_off(
    roads: Roads, tree: Tree, clock: _Clock, kept: _Kept, guess_s: Floats
) -> tuple[Floats, Ints, Ints, Floats, Ints, Ints]:
    """The first pass, with each segment's mean guessed. Returns ``_Entering``, and what to ask."""
    hops = len(tree.segment)
    ahead, expected = np.full(hops, -1, np.int32), np.empty((hops, _COLUMNS), np.float32)
    entering = _Entering(np.zeros(hops), ahead, ahead.copy(), expected)
    for hop, segment in enumerate(tree.segment):
        expected[hop, _MEAN_S] = guess_s[np.uint32(segment)]
    segments, slots = _enter(roads, tree, clock, kept, entering)
    return entering.since_s, ahead, entering.asked, expected, segments, slots


@kernel
def _go_on(
    roads: Roads, tree: Tree, clock: _Clock, kept: _Kept, entering: _Entering, new: Estimates
) -> tuple[Ints, Ints]:
    """Give the hops the estimates that they asked for, keep those, and make another pass."""
    expected = entering.expected
    for hop, row in enumerate(entering.asked):
        if row < 0:
            continue
        own = expected[hop]
        own[_LOW_S], own[_MEDIAN_S] = new.low_s[row], new.travel_time_s[row]
        own[_HIGH_S], own[_TYPICAL_S] = new.high_s[row], new.typical_s[row]
        own[_MEAN_S], own[_FACTOR], own[_DOUBT] = new.mean_s[row], new.factor[row], new.doubt[row]
        if entering.ahead[hop] < len(kept.expected):
            _copy_row(own, kept.expected[entering.ahead[hop], tree.segment[hop]])
    for hop, row in enumerate(entering.asked):
        if row >= 0 and entering.ahead[hop] < len(kept.expected):
            kept.is_known[entering.ahead[hop], tree.segment[hop]] = True
        entering.asked[hop] = -1
    return _enter(roads, tree, clock, kept, entering)


@kernel
def _enter(
    roads: Roads, tree: Tree, clock: _Clock, kept: _Kept, entering: _Entering
) -> tuple[Ints, Ints]:
    """Find the slot in which each hop is entered. Returns the segments and slots to estimate."""
    segments, slots = np.empty_like(tree.segment), np.empty_like(tree.segment)
    # Among many trees, the row in which each segment was last asked for spares most repeats.
    last_row = np.full(kept.is_known.shape[1], -1, np.int32)
    count = _pass_over(roads, tree, clock, kept, entering, last_row, segments, slots)
    return segments[:count], slots[:count]


@borrowing
def _pass_over(
    roads: Roads,
    tree: Tree,
    clock: _Clock,
    kept: _Kept,
    entering: _Entering,
    last_row: Ints,
    segments: Ints,
    slots: Ints,
) -> int:
    """The loop of ``_enter``. Returns how many rows of ``segments`` and ``slots`` it has filled."""
    (since_s, ahead, asked, expected), count, last_hop = entering, 0, len(tree.segment) - 1
    for hop, parent in enumerate(tree.parent):
        if parent >= 0:
            factor = roads.turns[tree.turn[hop]]["before"] * roads.turns[tree.turn[parent]]["after"]
            driven_s = expected[parent, _MEAN_S] * ((1 - tree.start[parent]) * factor)
            since_s[hop] = since_s[parent] + driven_s
        slot, segment = int((clock.depart_s + since_s[hop]) / clock.slot_s), tree.segment[hop]
        if slot == ahead[hop]:
            continue
        ahead[hop], coming = slot, min(hop + _HOPS_AHEAD, last_hop)
        prefetch(roads.turns, tree.turn[coming])
        prefetch(kept.expected, (slot * len(last_row) + tree.segment[coming]) * _COLUMNS)
        if slot < len(kept.expected):
            if kept.is_known[slot, segment]:
                _copy_row(kept.expected[slot, segment], expected[hop])
                continue
            if last_row[segment] >= 0 and slots[last_row[segment]] == clock.slot + slot:
                asked[hop] = last_row[segment]
                continue
            last_row[segment] = count
        segments[count], slots[count] = segment, clock.slot + slot
        asked[hop], count = count, count + 1
    return count


@borrowing
def _copy_row(expected: Floats, out: Floats) -> None:
    for column in range(_COLUMNS):
        out[column] = expected[column]


@kernel
def _drive(roads: Roads, path: Tree, entering: _Entering) -> tuple[Floats, Floats, Floats]:
    """The columns of ``TripSums`` for a path in live and in usual traffic, and its ``HOP_ROWS``."""
    live, size = entering.expected, len(path.segment)
    usual, hops, sums = live.copy(), np.empty((len(HOP_ROWS), size)), np.zeros((2, SUMS))
    for hop in range(size):
        for column in (_LOW_S, _MEDIAN_S, _HIGH_S):
            usual[hop, column] *= live[hop, _TYPICAL_S] / live[hop, _MEDIAN_S]
        usual[hop, _MEAN_S], usual[hop, _FACTOR] = live[hop, _MEAN_S] / live[hop, _FACTOR], 1
        ending = path.turn[hop + 1] if hop + 1 < size else -1
        share = path.end[hop] - path.start[hop]
        _add_tree_hop(sums[1], roads, path, usual, hop, ending, hop + 1 == size)
        length_m, mean_s = _add_tree_hop(sums[0], roads, path, live, hop, ending, hop + 1 == size)
        median_s, low_s, high_s = live[hop, _MEDIAN_S], live[hop, _LOW_S], live[hop, _HIGH_S]
        hops[0, hop], hops[1, hop], hops[2, hop] = length_m, entering.since_s[hop], share * median_s
        hops[3, hop], hops[4, hop], hops[5, hop] = share * low_s, share * high_s, mean_s
    return sums, np.full(2, metres_apart(roads, path.segment[0], path.segment[-1])), hops


@kernel
def _add_up(roads: Roads, tree: Tree, expected: Floats) -> tuple[Floats, Floats]:
    """The columns of ``TripSums``, for the goals that have a path.

    Each goal's own hops are a *branch*: a run of rows that ends with its last hop, and that starts
    at the origin or forks off an earlier branch. A hop's time depends on the turn that ends it, so
    at each fork the sums are saved as they stand before the hop that the branches share.
    """
    lasts, fork_of, forks, first = tree.last[tree.last >= 0], np.full_like(tree.parent, -1), 0, 0
    for last in lasts:
        if tree.parent[first] >= 0:
            fork_of[tree.parent[first]], forks = forks, forks + 1
        first = last + 1
    saved, root_at_fork = np.empty((forks, SUMS)), np.empty(forks, np.int32)
    sums, apart_m = np.zeros((len(lasts), SUMS)), np.empty(len(lasts))
    _add_branches(roads, tree, expected, lasts, fork_of, saved, root_at_fork, sums, apart_m)
    return sums, apart_m


@borrowing
def _add_branches(
    roads: Roads,
    tree: Tree,
    expected: Floats,
    lasts: Ints,
    fork_of: Ints,
    saved: Floats,
    root_at_fork: Ints,
    sums: Floats,
    apart_m: Floats,
) -> None:
    """The loop of ``_add_up``. ``fork_of`` has each hop's row of the next two arrays, or -1."""
    first = 0
    for goal, last in enumerate(lasts):
        total, root, shared = sums[goal], tree.segment[first], tree.parent[first]
        if shared >= 0:
            root = root_at_fork[fork_of[shared]]
            for column in range(SUMS):
                total[column] = saved[fork_of[shared], column]
            _add_tree_hop(total, roads, tree, expected, shared, tree.turn[first], False)
        for hop in range(first, last + 1):
            prefetch(roads.segments, tree.segment[min(hop + _HOPS_AHEAD, len(fork_of) - 1)])
            fork = fork_of[hop]
            if fork >= 0:
                root_at_fork[fork] = root
                for column in range(SUMS):
                    saved[fork, column] = total[column]
            ending = tree.turn[hop + 1] if hop < last else -1
            _add_tree_hop(total, roads, tree, expected, hop, ending, hop == last)
        apart_m[goal], first = metres_apart(roads, root, tree.segment[last]), last + 1


@borrowing
def _add_tree_hop(
    total: Floats, roads: Roads, tree: Tree, expected: Floats, hop: int, ending: int, is_last: bool
) -> tuple[float, float]:
    """Add a hop to a trip's sums, and return its metres and its mean.

    ``ending`` is the turn that ends it, or -1.
    """
    at = np.uint64(hop)
    segment, share, own = tree.segment[at], tree.end[at] - tree.start[at], expected[at]
    turning = roads.turns[tree.turn[at]]["after"] * roads.turns[ending]["before"]
    where = segment, ending, tree.parent[at] < 0, is_last
    length_m, mean_s = share * roads.segments[segment]["length_m"], share * own[_MEAN_S] * turning
    points_s = share * own[_LOW_S], share * own[_MEDIAN_S], share * own[_HIGH_S]
    add_hop(total, roads, where, length_m, points_s, mean_s, (own[_FACTOR], own[_DOUBT]))
    return length_m, mean_s
