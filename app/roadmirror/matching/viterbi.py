"""The likeliest path through the candidates: a hidden Markov model over the roads.

The model is Newson and Krumm's (2009) with one change: a transition costs a sum along its path,
of distance and turns. One Dijkstra search from all of a waypoint's candidates at once, each
starting at its own cost, is then a whole Viterbi step, and no table of paths is needed.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel, prefetch, subroutine
from roadmirror.matching.candidates import MAX_CANDIDATES, Candidates
from roadmirror.matching.cleaning import Waypoints
from roadmirror.matching.outliers import MAX_SPEED_MPS
from roadmirror.matching.road_index import COST_UNIT, Pieces, RoadIndex, TurnTable
from roadmirror.matching.silences import LONG_STEP_MS
from roadmirror.network.bucket_queue import END, BucketQueue, insert, pop, take_chain

# The search gives up a path that is a beam behind the best. Over a long step a metre costs less,
# so a narrower beam reaches as far.
_BEAM, _LONG_BEAM = 14 * COST_UNIT, 5 * COST_UNIT
_SLACK_ERRORS = 3.0  # how much longer than the truth GPS error can make a path
# How far a standing vehicle may seem to roll back, at no cost and at all.
_FREE_LAG_ERRORS = 2.0
_MAX_LAG_ERRORS = 8.0
# A path may be longer than the straight line by this ratio, and by what town speed adds in the
# time. Where the map lacks a road the trace then breaks, instead of racing round the block. Beside
# a fast road, whose ramps and loops are long, a share of its speed stands for town speed.
_WINDING_RATIO = 1.3
_DETOUR_MPS, _DETOUR_SPEED_SHARE = 10.0, 0.75
_BUCKETS, _BUCKET_COST = 8192, 32.0  # the queue's size, and the range of costs in each bucket
_ROUNDING_COST = 2  # the most by which rounding can lower the cost of a path's last segment
_u32 = np.uint32

# A hypothesis is the best path that ends at one candidate. Those of a trace share their beginnings,
# so they form a tree. A node is (parent, segment, waypoint, candidate). Its waypoint is -1 if it
# only enters the segment, and the parent of a root is -1.
Tree: TypeAlias = list[tuple[int, int, int, int]]
_PARENT, _WAYPOINT = 0, 2


class Placements(NamedTuple):
    """Where each waypoint lies on the chosen paths. Each column is ``(W,)``."""

    step: Ints  # its segment's index in the list of all paths' segments; -1 off the roads
    candidate: Ints  # the column of ``Candidates`` that was chosen
    starts_trace: Bools
    settled: Bools  # Every hypothesis left at the trace's end agrees on the path up to here.


class _Lattice(NamedTuple):
    """What the search reads of the waypoints and their candidates."""

    segment: Ints  # (W, MAX_CANDIDATES), as are the next three; -1 after the last candidate
    offset_m: Floats  # from the segment's start
    cost: Floats  # of the candidate's distance and heading
    start_cost: Floats  # the same, but infinite where a trace may not start
    position: Floats  # (W, 2)
    error_m: Floats  # (W,), as are the rest
    limit_m: Floats  # the longest path from the previous waypoint; negative if there is none
    after_long_step: Bools
    beam: Floats


class _Hypotheses(NamedTuple):
    """The best path to each candidate of the last two waypoints.

    The arrays are ``(2, MAX_CANDIDATES)``, and waypoint ``w`` has the row ``w % 2``.
    """

    cost: Floats  # infinite if there is no path
    node: Ints  # the path's last node in the tree
    segment: Ints
    furthest_m: Floats  # along the segment. A vehicle that seems to roll back is still there.
    entering_cost: Floats  # (MAX_CANDIDATES,): of reaching each new candidate through a junction


# The best path into a segment. The labels are an ``(N,)`` array of these.
_LABEL = np.dtype(
    [
        ("cost", "<f8"),  # on entering the segment
        ("waypoint", "<i4"),  # whose search wrote it, so that older labels need no clearing
        ("previous", "<i4"),  # a segment, or -1 - k when coming straight from hypothesis k
        ("candidate_of", "<i8"),  # the last waypoint that had a candidate on the segment
    ]
)


class _Queue(NamedTuple):
    """Paths that have reached a segment's end, by cost, then metres driven, then origin.

    Each bucket's chain is kept sorted, and the last bucket has all the costs that lie beyond.
    """

    buckets: BucketQueue
    cost: Floats  # This and the rest have a row for each path.
    length_m: Floats
    origin: Ints  # as a label's ``previous``


def find_paths(
    roads: RoadIndex, long_turns: TurnTable, waypoints: Waypoints, candidates: Candidates
) -> tuple[Ints, Placements]:
    """The segments of all paths end to end, and where each waypoint lies on them.

    A long step is costed by ``long_turns``, and any other by ``roads.turns``. A trace ends
    wherever a waypoint is off the roads, or cannot be reached in time.
    """
    turns = roads.turns
    count, size, rows = len(waypoints.joined), len(turns.length_m), (2, MAX_CANDIDATES)
    placed = Placements(
        np.full(count, -1), np.zeros(count, int), np.zeros(count, bool), np.zeros(count, bool)
    )
    alive = _Hypotheses(
        np.zeros(rows), np.zeros(rows, int), np.zeros(rows, int), np.zeros(rows), np.zeros(rows[1])
    )
    labels = np.empty(size, _LABEL)
    labels["waypoint"] = labels["candidate_of"] = -1
    most = len(turns.turn) + MAX_CANDIDATES  # In one search, a turn betters a label only once.
    buckets = BucketQueue.empty(_BUCKETS, most)
    queue = _Queue(buckets, np.empty(most), np.empty(most), np.empty(most, np.int32))
    lattice = _lattice(roads, waypoints, candidates)
    segments = _decode(turns, long_turns, lattice, alive, labels, queue, placed)
    return np.array(segments, np.int64), placed


def _lattice(roads: RoadIndex, waypoints: Waypoints, candidates: Candidates) -> _Lattice:
    segment, start_cost, limit_m = _limits(roads.pieces, roads.free_flow_mps, waypoints, candidates)
    is_long = waypoints.step_ms >= LONG_STEP_MS
    return _Lattice(
        segment,
        candidates.offset_m,
        candidates.cost,
        start_cost,
        waypoints.position,
        waypoints.error_m,
        limit_m,
        is_long,
        np.where(is_long, _LONG_BEAM, _BEAM),
    )


@kernel
def _limits(
    pieces: Pieces, free_flow_mps: Floats, waypoints: Waypoints, candidates: Candidates
) -> tuple[Ints, Floats, Floats]:
    """The columns ``segment``, ``start_cost`` and ``limit_m`` of the lattice."""
    segment, start_cost = np.full(candidates.piece.shape, -1), candidates.cost.copy()
    position, limit_m = waypoints.position, np.full(len(segment), -1.0)
    for w in range(len(segment)):
        is_resumed = False
        for k, piece in enumerate(candidates.piece[w]):
            if piece >= 0:
                segment[w, k] = pieces.segment[piece]
                is_resumed |= pieces.limb[piece] == waypoints.resume_on[w]
        # Where a trace is resumed, only the limb that was chosen before may start it.
        for k in range(MAX_CANDIDATES if is_resumed else 0):
            if pieces.limb[candidates.piece[w, k]] != waypoints.resume_on[w]:
                start_cost[w, k] = np.inf
        if waypoints.joined[w]:
            road_mps = max(free_flow_mps[segment[w, 0]], free_flow_mps[segment[w - 1, 0]])
            detour_mps = max(_DETOUR_SPEED_SHARE * road_mps, _DETOUR_MPS)
            east_m, north_m = (
                position[w, 0] - position[w - 1, 0],
                position[w, 1] - position[w - 1, 1],
            )
            winding_m, seconds = _WINDING_RATIO * np.hypot(east_m, north_m), waypoints.elapsed_s[w]
            limit_m[w] = min(winding_m + detour_mps * seconds, MAX_SPEED_MPS * seconds)
            limit_m[w] += _SLACK_ERRORS * waypoints.error_m[w]
    return segment, start_cost, limit_m


@kernel
def _decode(
    short_turns: TurnTable,
    long_turns: TurnTable,
    lattice: _Lattice,
    alive: _Hypotheses,
    labels: np.ndarray,
    queue: _Queue,
    placed: Placements,
) -> list[int]:
    """Run Viterbi over all waypoints. Fills ``placed``, and returns the segments of all paths.

    ``alive``, ``labels`` and ``queue`` are scratch space. All costs are in ``COST_UNIT``.
    """
    segments = [0][:0]  # Numba takes an empty list's type from such an example.
    tree = [(0, 0, 0, 0)][:0]
    count = len(lattice.limit_m)
    for w in range(count + 1):
        if tree and w < count and lattice.limit_m[w] >= 0:
            turns = long_turns if lattice.after_long_step[w] else short_turns
            best = _search(turns, lattice, w, alive, labels, queue, _stay(turns, lattice, w, alive))
            if best < np.inf:
                given_up_at = best + lattice.beam[w]
                _advance(lattice, w, alive, labels, given_up_at, tree, queue.buckets.later)
                continue
        if tree:
            _finish(alive, (w - 1) % 2, tree, segments, placed)
            tree.clear()
        if w < count:
            _start(lattice, w, alive, tree)
    return segments


@subroutine
def _start(lattice: _Lattice, w: int, alive: _Hypotheses, tree: Tree) -> None:
    """Begin a trace at waypoint ``w``, with a hypothesis for each of its candidates."""
    row = w % 2
    for k in range(MAX_CANDIDATES):
        segment = lattice.segment[w, k]
        alive.cost[row, k] = lattice.start_cost[w, k]
        if alive.cost[row, k] < np.inf:
            tree.append((-1, segment, -1, 0))
            tree.append((len(tree) - 1, segment, w, k))
            alive.node[row, k], alive.segment[row, k] = len(tree) - 1, segment
            alive.furthest_m[row, k] = lattice.offset_m[w, k]


@borrowing
def _stay(turns: TurnTable, lattice: _Lattice, w: int, alive: _Hypotheses) -> float:
    """Cost each candidate of waypoint ``w`` from the hypotheses that are on its segment already.

    It writes ``w``'s row of ``alive``, and returns the least cost, or infinity.
    """
    old, new, best = (w - 1) % 2, w % 2, np.inf
    for k in range(MAX_CANDIDATES):
        segment, offset_m = lattice.segment[w, k], lattice.offset_m[w, k]
        alive.cost[new, k], alive.segment[new, k] = np.inf, segment
        for j in range(MAX_CANDIDATES if segment >= 0 else 0):
            if alive.segment[old, j] != segment or alive.cost[old, j] == np.inf:
                continue
            ahead_m = offset_m - alive.furthest_m[old, j]
            lag = -ahead_m / lattice.error_m[w]
            if ahead_m > lattice.limit_m[w] or lag > _MAX_LAG_ERRORS:
                continue
            cost = max(ahead_m, 0.0) * turns.cost_per_m[segment]
            cost += COST_UNIT * max(lag - _FREE_LAG_ERRORS, 0.0) ** 2 / 2
            cost = alive.cost[old, j] + np.rint(cost) + lattice.cost[w, k]
            if cost < alive.cost[new, k]:
                alive.cost[new, k], alive.node[new, k] = cost, alive.node[old, j]
                alive.furthest_m[new, k] = max(offset_m, alive.furthest_m[old, j])
                best = min(best, cost)
    return best


@borrowing
def _search(
    turns: TurnTable,
    lattice: _Lattice,
    w: int,
    alive: _Hypotheses,
    labels: np.ndarray,
    queue: _Queue,
    best: float,
) -> float:
    """Run Dijkstra's search from all hypotheses towards waypoint ``w``.

    It labels the segments that it enters, and fills ``alive.entering_cost``. ``best`` is the least
    cost of any candidate so far, and the new least cost is returned.
    """
    old, limit_m, least = (w - 1) % 2, lattice.limit_m[w], np.inf
    for k in range(MAX_CANDIDATES):
        alive.entering_cost[k], least = np.inf, min(least, alive.cost[old, k])
        if lattice.segment[w, k] >= 0:
            labels[lattice.segment[w, k]]["candidate_of"] = w
    east_m, north_m = lattice.position[w, 0], lattice.position[w, 1]
    most_m_per_cost = 1 / turns.least_cost_per_m
    most_cost, most_estimate = _bounds(turns, lattice, w, alive, best)
    added, taken, bucket = _set_out(turns, lattice, w, alive, queue, least), 0, 0
    while taken < added:
        path, bucket = pop(queue.buckets, bucket)
        taken += 1
        at = _u32(path)  # Unsigned indexes spare Numba's check for negative ones.
        cost, length_m, origin = queue.cost[at], queue.length_m[at], queue.origin[at]
        if cost >= most_cost:
            break
        left = origin if origin >= 0 else alive.segment[old, -1 - origin]
        for row in range(turns.first_turn[_u32(left)], turns.first_turn[_u32(left + 1)]):
            turn = turns.turn[_u32(row)]
            segment, entry_cost = turn["segment"], cost + turn["cost"]
            label = labels[_u32(segment)]
            if label["waypoint"] == w and label["cost"] <= entry_cost:
                continue
            label["waypoint"], label["cost"], label["previous"] = w, entry_cost, origin
            exit_cost, exit_m = entry_cost + turn["whole_cost"], length_m + turn["length_m"]
            # The path goes on if the waypoint lies within what is left of its length and its cost.
            x, y = east_m - turn["end_x"], north_m - turn["end_y"]
            room_m = min(limit_m - exit_m, (most_estimate - exit_cost) * most_m_per_cost)
            if x * x + y * y <= room_m * abs(room_m):
                _add(queue, added, least, exit_cost, exit_m, segment)
                added += 1
                prefetch(turns.turn, turns.first_turn[_u32(segment)])
            if label["candidate_of"] == w:
                cost_per_m = turns.cost_per_m[segment]
                cost_to = _enter(lattice, w, alive, segment, entry_cost, length_m, cost_per_m)
                best = min(best, cost_to)
                most_cost, most_estimate = _bounds(turns, lattice, w, alive, best)
    for path in range(added):
        take_chain(queue.buckets, _bucket(queue.cost[path] - least))
    return best


@borrowing
def _bounds(
    turns: TurnTable, lattice: _Lattice, w: int, alive: _Hypotheses, best: float
) -> tuple[float, float]:
    """Return two costs at which a path is dropped, since it can improve no candidate of ``w``.

    The first bounds the path's cost so far. The second bounds that cost plus the least that the
    straight line to the waypoint can cost. It allows for a candidate that lies short of the
    waypoint, for a gap before its segment, and for rounding.
    """
    most_cost = most_estimate = -np.inf
    for k in range(MAX_CANDIDATES):
        if lattice.segment[w, k] < 0:
            break
        to_beat = min(best + lattice.beam[w], alive.cost[w % 2, k], alive.entering_cost[k])
        left = to_beat - lattice.cost[w, k]
        away_m = lattice.error_m[w] * np.sqrt(2 * (lattice.cost[w, k] + 1) / COST_UNIT)
        most_cost = max(most_cost, left)
        most_estimate = max(most_estimate, left + turns.least_cost_per_m * away_m)
    spared = turns.least_cost_per_m * turns.widest_gap_m + _ROUNDING_COST
    return most_cost, most_estimate + spared


@borrowing
def _set_out(
    turns: TurnTable, lattice: _Lattice, w: int, alive: _Hypotheses, queue: _Queue, least: float
) -> int:
    """Queue each hypothesis of ``w - 1`` at the end of its segment, if ``w`` is within reach.

    ``least`` is the cost of the queue's first bucket. Returns how many were queued.
    """
    old, added = (w - 1) % 2, 0
    for j in range(MAX_CANDIDATES):
        if alive.cost[old, j] < np.inf:
            segment = alive.segment[old, j]
            rest_m = turns.length_m[segment] - alive.furthest_m[old, j]
            cost = alive.cost[old, j] + np.rint(rest_m * turns.cost_per_m[segment])
            left_m = _left_m(lattice, w, turns.end[segment, 0], turns.end[segment, 1])
            if rest_m + left_m <= lattice.limit_m[w]:
                _add(queue, added, least, cost, rest_m, -1 - j)
                added += 1
    return added


@borrowing
def _enter(
    lattice: _Lattice,
    w: int,
    alive: _Hypotheses,
    segment: int,
    entry_cost: float,
    length_m: float,
    cost_per_m: float,
) -> float:
    """Write ``alive.entering_cost`` for the candidates on a segment that a path has just entered.

    ``entry_cost`` and ``length_m`` are the path's, up to the segment's start. Returns the least
    cost that was written, or infinity.
    """
    best = np.inf
    for k in range(MAX_CANDIDATES):
        offset_m = lattice.offset_m[w, k]
        if lattice.segment[w, k] == segment and length_m + offset_m <= lattice.limit_m[w]:
            part_cost = np.rint(offset_m * cost_per_m)
            alive.entering_cost[k] = entry_cost + part_cost + lattice.cost[w, k]
            best = min(best, alive.entering_cost[k])
    return best


@borrowing
def _left_m(lattice: _Lattice, w: int, end_x: float, end_y: float) -> float:
    """The metres in a straight line from the end of a segment to waypoint ``w``."""
    x, y = lattice.position[w, 0] - end_x, lattice.position[w, 1] - end_y
    return float(np.sqrt(x * x + y * y))


@borrowing
def _bucket(extra_cost: float) -> int:
    """The queue's bucket for a path that costs this much more than the cheapest hypothesis."""
    return int(min(max(extra_cost * (1 / _BUCKET_COST), 0.0), _BUCKETS - 1))


@borrowing
def _add(queue: _Queue, path: int, least: float, cost: float, length_m: float, origin: int) -> None:
    """Queue a path in the unused row ``path``. ``least`` is the cost of the first bucket."""
    bucket = _bucket(cost - least)
    before, after = END, queue.buckets.first[_u32(bucket)]
    while after != END:
        at = _u32(after)
        if (cost, length_m, origin) < (queue.cost[at], queue.length_m[at], queue.origin[at]):
            break
        before, after = after, queue.buckets.later[at]
    at = _u32(path)
    queue.cost[at], queue.length_m[at], queue.origin[at] = cost, length_m, origin
    insert(queue.buckets, bucket, before, path)


@subroutine
def _advance(
    lattice: _Lattice,
    w: int,
    alive: _Hypotheses,
    labels: np.ndarray,
    given_up_at: float,
    tree: Tree,
    path: Ints,
) -> None:
    """Make the hypotheses of waypoint ``w``, and add their nodes to the tree.

    Each candidate takes the cheaper of staying on its segment and entering it, unless that costs
    ``given_up_at`` or more. ``path`` is scratch space for the segments of one path.
    """
    old, new = (w - 1) % 2, w % 2
    for k in range(MAX_CANDIDATES):
        segment, cost = lattice.segment[w, k], alive.entering_cost[k]
        if min(cost, alive.cost[new, k]) >= given_up_at:
            alive.cost[new, k] = np.inf
            continue
        if cost < alive.cost[new, k]:
            alive.cost[new, k], alive.furthest_m[new, k] = cost, lattice.offset_m[w, k]
            steps, origin = 0, segment
            while origin >= 0:
                path[steps], steps, origin = origin, steps + 1, labels[origin]["previous"]
            alive.node[new, k] = alive.node[old, -1 - origin]
            for step in range(steps - 1, -1, -1):
                tree.append((alive.node[new, k], path[step], -1, 0))
                alive.node[new, k] = len(tree) - 1
        tree.append((alive.node[new, k], segment, w, k))
        alive.node[new, k] = len(tree) - 1


@subroutine
def _finish(
    alive: _Hypotheses, row: int, tree: Tree, segments: list[int], placed: Placements
) -> None:
    """End a trace: append its best path to ``segments``, and place its waypoints on it.

    ``row`` is the row of ``alive`` that holds the trace's last waypoint.
    """
    best = 0
    for k in range(MAX_CANDIDATES):
        if alive.cost[row, k] < alive.cost[row, best]:
            best = k
    shared = alive.node[row, best]  # the last node that all hypotheses descend from
    for k in range(MAX_CANDIDATES):
        node = alive.node[row, k] if alive.cost[row, k] < np.inf else shared
        while node != shared:  # A parent comes before its children.
            node, shared = tree[max(node, shared)][_PARENT], min(node, shared)
    lineage = [alive.node[row, best]]
    while tree[lineage[-1]][_PARENT] >= 0:
        lineage.append(tree[lineage[-1]][_PARENT])
    placed.starts_trace[tree[lineage[-2]][_WAYPOINT]] = True
    while lineage:
        node = lineage.pop()
        _, segment, w, k = tree[node]
        if w < 0:
            segments.append(segment)
        else:
            placed.step[w], placed.candidate[w] = len(segments) - 1, k
            placed.settled[w] = node <= shared
