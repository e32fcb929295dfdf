"""What a search has found: the paths to its goals, or all that lies within a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.turns import Turns
from roadmirror.routing.dijkstra import NO_NODE, Goals, Workspace, search, segment_of, wipe
from roadmirror.routing.turn_graph import RATE, Timetable, TurnGraph, mean_s_at, penalty_at


class Tree(NamedTuple):
    """The paths from one origin to many goals, which share their first hops.

    The hops that a goal shares with no earlier one are consecutive rows, in the order of the
    goals. Its last hop is always its own. So a tree with one goal is a path, in driving order.
    """

    segment: Ints  # (hops,), int32 as are the other whole numbers
    parent: Ints  # (hops,): the hop before, or -1
    turn: Ints  # (hops,): the row of the model's turn that leads into the hop, or -1
    start: Floats  # (hops,): the share of the segment at which the hop starts
    end: Floats  # (hops,): the share at which it ends
    last: Ints  # (goals,): the hop that ends at each goal, or -1 if no path leads there

    @classmethod
    def along(cls, segment: Ints, turns: Turns, first: float = 0.0, last: float = 1.0) -> "Tree":
        """The path over some segments, from a share of the first to a share of the last."""
        segment, hops = np.array(segment, np.int32), np.arange(len(segment), dtype=np.int32)
        turn, start, end = turns.rows(segment[hops - 1], segment), 0.0 * hops, 0.0 * hops + 1
        turn[0], start[0], end[-1] = -1, first, last
        return cls(segment, hops - 1, turn, start, end, hops[-1:])

    @classmethod
    def joined(cls, trees: Sequence["Tree"]) -> "Tree":
        """Several origins' trees as one, with their goals end to end."""
        whole = cls(*map(np.concatenate, zip(*trees, strict=True)))
        _renumber(whole, np.array([len(tree.segment) for tree in trees]))
        return whole


class Reached(NamedTuple):
    """The segments that a search with no goal came to. Times count from its start."""

    segment: Ints  # (K,)
    previous: Ints  # (K,): a row of these, or -1
    near_s: Floats  # (K,): when the search entered the segment
    far_s: Floats  # (K,): when it came to the other end

    def segments_to(self, row: int) -> Ints:
        """The segments of the way from the origin to one of these."""
        rows = [row]
        while self.previous[rows[-1]] >= 0:
            rows.append(self.previous[rows[-1]])
        return np.asarray(self.segment[rows[::-1]])


@kernel
def paths(
    graph: TurnGraph, times: Timetable, work: Workspace, origins: Ints, starts: Floats, goals: Goals
) -> tuple[Ints, Ints, Ints, Floats, Floats, Ints]:
    """Search until every goal is reached, and return the columns of a ``Tree``.

    The search starts on the segments ``origins``, at the shares ``starts``. A path leaves out an
    end segment that it only touches.
    """
    found, entries = search(graph, times, work, origins, starts, goals, np.inf)
    room, hops, hop_of = entries + len(origins) + goals.size, 0, work.mark
    nodes, parent = np.empty(room, np.int32), np.empty(room, np.int32)
    last, ends = np.full(goals.size, -1, np.int32), np.empty(goals.size)
    for goal, best in enumerate(found):
        if best["place"] < 0:
            continue
        node, ends[goal] = int(best["node"]), goals.share[best["place"]]
        if ends[goal] == 0 and _driven_before(work, starts, node) != NO_NODE:
            node, ends[goal] = _driven_before(work, starts, node), 1.0
        # Walk back to the origin, or to a hop that the tree has already.
        count, at, work.listed[0] = 1, _driven_before(work, starts, node), node
        while at != NO_NODE and hop_of[at] < 0:
            work.listed[count], count, at = at, count + 1, _driven_before(work, starts, at)
        before = hop_of[at] if at != NO_NODE else -1
        for step in range(count - 1, -1, -1):
            nodes[hops], parent[hops] = work.listed[step], before
            if step:
                hop_of[nodes[hops]] = hops
            before, hops = hops, hops + 1
        last[goal] = before

    segment, turn = np.empty(hops, np.int32), np.empty(hops, np.int32)
    start, end = np.zeros(hops), np.ones(hops)
    for hop in range(hops):
        node = int(nodes[hop])
        entering = work.labels[node]["turn"]
        segment[hop], hop_of[node] = segment_of(work, node), -1
        turn[hop] = entering if parent[hop] >= 0 else -1
        if entering < 0:
            start[hop] = starts[-1 - entering]
    for goal in range(goals.size):
        if last[goal] >= 0:
            end[last[goal]] = ends[goal]
    wipe(graph, work, entries)
    return segment, parent[:hops], turn, start, end, last


@kernel
def within(
    graph: TurnGraph,
    times: Timetable,
    work: Workspace,
    origins: Ints,
    starts: Floats,
    no_goals: Goals,
    limit_s: float,
) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the columns of a ``Reached``: all the segments that are entered within the limit."""
    _, entries = search(graph, times, work, origins, starts, no_goals, times.depart_s + limit_s)
    room, count, row_of = len(origins) + entries, 0, work.mark
    segment, previous = np.empty(room, np.int32), np.full(room, -1, np.int32)
    near_s, far_s = np.zeros(room), np.empty(room)
    for origin, at in enumerate(origins):
        rate = times.live[at, RATE] * penalty_at(times, at, times.depart_s)
        if starts[origin] == 1 or rate < np.inf:
            far_s[count] = mean_s_at(times, np.float32(times.depart_s), at) * (1 - starts[origin])
            segment[count], row_of[at], count = at, count, count + 1
    roots = count
    for at in work.queued[:entries]:
        if row_of[at] < 0:
            label, segment[count], row_of[at] = work.labels[at], at, count
            driven_s = mean_s_at(times, label["enter_s"], at) * graph.turns[label["turn"]]["after"]
            near_s[count] = label["enter_s"] - times.depart_s
            far_s[count], count = near_s[count] + driven_s, count + 1
    for row in range(roots, count):
        previous[row] = row_of[segment_of(work, work.labels[segment[row]]["previous"])]
    for at in segment[:count]:
        row_of[at] = -1
    wipe(graph, work, entries)
    return segment[:count], previous[:count], near_s[:count], far_s[:count]


@borrowing
def _driven_before(work: Workspace, starts: Floats, node: int) -> int:
    """The node before another. There is none if that is an origin which is left at its end."""
    previous = int(work.labels[node]["previous"])
    if previous == NO_NODE:
        return NO_NODE
    entering = work.labels[previous]["turn"]
    return previous if entering >= 0 or starts[-1 - entering] < 1 else NO_NODE


@kernel
def _renumber(joined: Tree, sizes: Ints) -> None:
    """In trees of those sizes that lie end to end, make each number of a hop count from the top."""
    first, goals = 0, len(joined.last) // len(sizes)
    for number, size in enumerate(sizes):
        for hops in (joined.parent[first : first + size], joined.last[number * goals :][:goals]):
            for at in range(len(hops)):
                hops[at] += first * (hops[at] >= 0)
        first += size
