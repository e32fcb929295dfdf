"""The compiled search from one origin: Dijkstra's algorithm over segments, with Dial's buckets.

A segment gets a *label* when a way into it is found, and is *settled* when its own time is looked
up and its turns are tried. So the traffic is read once for each segment, and not for each turn.
Labelled segments wait in buckets of four seconds of cost, and a whole bucket is settled at once. A
path can therefore lose a little where it crosses a segment that costs less than that. The order
never depends on the goals, so a route and a cell of a table take the same path.

Half of a town's segments lead back towards the origin. So each arrival at a junction sets a
*cutoff* there: the cost of its dearest way on, a U-turn aside. A dearer arrival goes no further,
and a segment that costs more even to enter gets no label, unless a goal lies on it. The one way
that this can miss leads round a block and back where it came from, and a U-turn stands in for it.

A bucket goes through several short loops. They have few branches to guess, and prefetch what the
next will read. Indexes are cast to unsigned integers, which spares Numba's check for negative ones.

A *node* is a segment that is entered at its start, or N + 1 plus a segment that the search starts
on. The two differ, since a way may lead round the block and back into its first segment.
"""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel, prefetch
from roadmirror.network.bucket_queue import END, BucketQueue, clear, push, take_chain
from roadmirror.routing.turn_graph import (
    AT_ALL_HOURS,
    RATE,
    RULED,
    USUAL_TURNS,
    Timetable,
    TurnGraph,
    mean_s_at,
    penalty_at,
)

# The best way into a node: its cost and its time, the turn into it, and the node before. For the
# k-th origin, the turn is -1 - k and there is no node before.
LABEL = np.dtype([("cost", "f4"), ("enter_s", "f4"), ("turn", "i4"), ("previous", "i4")])
NO_NODE = -1
# The best way to a goal: its cost, which of the goals' places it ends at, and its last node.
_FOUND = np.dtype([("cost", "f4"), ("place", "i4"), ("node", "i4")])
# The end of a settled segment, from which to try up to ``USUAL_TURNS`` of its turns.
_EXIT = np.dtype(
    [
        ("segment", "i4"),
        ("turn", "i4"),  # the row of the first of them
        ("turns", "i4"),  # how many of the segment's turns there are from that row on
        ("cost", "f4"),
        ("leave_s", "f4"),
        ("driven_s", "f4"),
    ]
)
# The search goes on from a junction only below its ``cutoff``, and labels a segment that ends there
# only below its ``ceiling``. The two are equal, unless one is infinite and so stays.
_JUNCTION = np.dtype([("cutoff", "f4"), ("ceiling", "f4")])

# The bits of ``Workspace.state``. Most segments have none but the first.
_SETTLED, _HAS_GOAL, _HAS_LIMIT, _ENDS_A_BAN = 1, 2, 4, 8

_f32, _u32, _u64 = np.float32, np.uint32, np.uint64
_BUCKETS_A_SECOND = _f32(0.25)
_BUCKETS = 512  # They form a ring. A power of two makes the remainder quick.
_MOST_COST = _f32(1e7)  # That of a blank label. A path that costs as much, in seconds, is no path.
_UNBEATABLE = _f32(-np.inf)  # the cost in a label that may not be changed
_NO_OFFER = _f32(np.inf)


class Goals(NamedTuple):
    """A goal is reached at any of its places, such as the two directions of its street."""

    segment: Ints  # (places,), int32
    share: Floats  # (places,): how far along the segment the place lies, from 0 to 1
    owner: Ints  # (places,), int32: the goal
    size: int  # the number of goals


class Workspace(NamedTuple):
    """The memory of one search at a time. It is left blank again, to be used by the next."""

    labels: np.ndarray  # of ``LABEL``, by node. Node N is the target of forbidden turns.
    state: Ints  # (N,), uint8
    mark: Ints  # by node: -1, or a goal's place on the segment, or the node's row in the result
    junctions: np.ndarray  # of ``_JUNCTION``
    queue: BucketQueue
    queued: Ints  # the segment of each entry that the queue was given
    # For the bucket in hand:
    listed: Ints  # its segments, and later the cells of ``offers`` that are worth a look
    exits: np.ndarray  # of ``_EXIT``
    offers: Floats  # for each turn of each exit, the cost of its target, or ``_NO_OFFER``

    @classmethod
    def blank(cls, graph: TurnGraph) -> "Workspace":
        size, turns = len(graph.starts_at), len(graph.turns)
        labels = np.empty(2 * size + 1, LABEL)
        labels["cost"][:size], labels["cost"][size] = _MOST_COST, _UNBEATABLE
        count = max(graph.segments["junction"].max(), graph.starts_at.max(initial=0)) + 1
        junctions = np.full(2 * count, _MOST_COST).view(_JUNCTION)
        # A turn is tried at most twice: from an origin, and when its segment is settled.
        entries, exits = 2 * turns, size + turns // USUAL_TURNS
        return cls(
            labels,
            np.zeros(size, np.uint8),
            np.full(len(labels), -1, np.int32),
            junctions,
            BucketQueue.empty(_BUCKETS, entries),
            np.empty(entries, np.uint32),
            np.empty(USUAL_TURNS * exits + 1, np.uint32),
            np.empty(exits, _EXIT),
            np.empty(USUAL_TURNS * exits, np.float32),
        )


class _Quest(NamedTuple):
    """The goals of one search. Their places on a segment form a chain, from ``Workspace.mark``."""

    goals: Goals
    next_place: Ints  # (places,): the next in the chain, or -1
    found: np.ndarray  # (goals,) of ``_FOUND``


@kernel
def search(
    graph: TurnGraph,
    times: Timetable,
    work: Workspace,
    origins: Ints,
    starts: Floats,
    goals: Goals,
    until_s: float,
) -> tuple[np.ndarray, int]:
    """Fill the labels, from the shares ``starts`` of the segments ``origins``.

    The search ends when every goal is reached, and goes on from no segment that it leaves after
    ``until_s``. Returns the best way to each goal, and the number of the queue's entries.
    """
    quest = _Quest(goals, np.empty(len(goals.segment), np.int32), np.empty(goals.size, _FOUND))
    for best in quest.found:
        best["cost"], best["place"] = _MOST_COST, -1
    for place, segment in enumerate(goals.segment):
        quest.next_place[place], work.mark[segment] = work.mark[segment], place
    _set_flags(graph, times, work, goals, True)
    entries = _set_out(graph, times, work, quest, origins, starts, _f32(until_s))
    entries = _spread(graph, times, work, quest, entries, _f32(until_s))
    _set_flags(graph, times, work, goals, False)
    for segment in goals.segment:
        work.mark[segment] = -1
    return quest.found, entries


@borrowing
def wipe(graph: TurnGraph, work: Workspace, entries: int) -> None:
    """Leave the workspace blank. After a long search, a sweep of all of it is the quicker way."""
    if 4 * entries > len(work.state):
        for at in range(len(work.state)):
            work.labels[at]["cost"], work.state[at] = _MOST_COST, 0
        for junction in work.junctions:
            junction["cutoff"] = junction["ceiling"] = _MOST_COST
    else:
        for segment in work.queued[:entries]:
            work.labels[segment]["cost"], work.state[segment] = _MOST_COST, 0
            junction = work.junctions[graph.segments[segment]["junction"]]
            junction["cutoff"] = junction["ceiling"] = _MOST_COST
    clear(work.queue)


@borrowing
def segment_of(work: Workspace, node: int) -> int:
    """The segment that a node of the search lies on, whether or not it is an ``origin_node``."""
    return node if node < len(work.state) else node - len(work.state) - 1


@borrowing
def origin_node(work: Workspace, segment: int) -> int:
    """The extra node that stands for setting out on a segment."""
    return len(work.state) + 1 + segment


@borrowing
def _set_flags(
    graph: TurnGraph, times: Timetable, work: Workspace, goals: Goals, raised: bool
) -> None:
    """Flag the few segments and junctions that need more than the usual work, or clear them."""
    state, limit = work.state, np.inf if raised else _MOST_COST
    work.junctions[RULED]["cutoff"] = work.junctions[RULED]["ceiling"] = limit
    for segment in goals.segment:
        state[segment] = (state[segment] | _HAS_GOAL) * raised
        work.junctions[graph.segments[segment]["junction"]]["ceiling"] = limit
    for row in range(len(graph.ban_path)):
        last = graph.ban_path[row, 0]
        state[last] = (state[last] | _ENDS_A_BAN) * raised
    for row in range(len(times.limits)):
        subject = times.limits[row]["subject"]
        if subject < len(state):
            state[subject] = (state[subject] | _HAS_LIMIT) * raised
            junction = work.junctions[graph.starts_at[subject]]  # A later arrival may find it open.
            junction["cutoff"] = junction["ceiling"] = limit


@borrowing
def _set_out(
    graph: TurnGraph,
    times: Timetable,
    work: Workspace,
    quest: _Quest,
    origins: Ints,
    starts: Floats,
    until_s: np.float32,
) -> int:
    """Reach the goals that lie ahead on the origins, and try their turns. Returns the entries."""
    entries, depart_s = 0, _f32(times.depart_s)
    for origin, segment in enumerate(origins):
        node, start = origin_node(work, segment), starts[origin]
        work.labels[node]["turn"], work.labels[node]["previous"] = -1 - origin, NO_NODE
        whole_s = mean_s_at(times, depart_s, _u32(segment))
        whole = whole_s * times.live[segment, RATE] * penalty_at(times, segment, depart_s)
        _reach_goals(work, quest, node, start, _f32(0), whole, 0)
        driven_s, so_far = _f32(whole_s * (1 - start)), _part(whole, 1 - start)
        if depart_s + driven_s > until_s:
            continue
        for row in range(
            graph.segments[segment]["first_turn"], graph.segments[segment + 1]["first_turn"]
        ):
            turn = graph.turns[row]
            queue_s = driven_s * turn["longer"]
            # A vehicle that starts on a junction sets off in any direction at no cost.
            cost = so_far + queue_s + (turn["cost_s"] if start < 1 else turn["deposit_s"])
            enter_s = depart_s + driven_s + queue_s
            entries += _offer(graph, times, work, node, row, cost, enter_s, 0, entries)
    return entries


@borrowing
def _spread(
    graph: TurnGraph,
    times: Timetable,
    work: Workspace,
    quest: _Quest,
    entries: int,
    until_s: np.float32,
) -> int:
    """Empty the buckets in turn, until no goal can be reached more cheaply. Returns the entries."""
    bucket = taken = reached = 0
    while taken < entries:
        while reached < len(quest.found) and quest.found[reached]["cost"] <= _least_cost(bucket):
            reached += 1
        if 0 < len(quest.found) == reached:
            break
        emptied, due = _take_bucket(graph, times, work, bucket)
        exits = _settle(graph, times, work, quest, due, bucket, until_s)
        entries, taken = _take_offers(graph, times, work, exits, bucket, entries), taken + emptied
        # A very short segment can bring new entries into the same bucket.
        bucket += due == 0 or work.queue.first[bucket & (_BUCKETS - 1)] == END
    return entries


@borrowing
def _take_bucket(
    graph: TurnGraph, times: Timetable, work: Workspace, bucket: int
) -> tuple[int, int]:
    """List a bucket's segments, each once. Returns the numbers of entries and of segments."""
    in_ring, emptied, due, beyond = bucket & (_BUCKETS - 1), 0, 0, _least_cost(bucket + 1)
    following = take_chain(work.queue, in_ring)
    while following != END:
        entry, following = following, work.queue.later[_u32(following)]
        segment = work.queued[_u32(entry)]
        if work.labels[segment]["cost"] >= beyond:  # It is due on a later round of the ring.
            push(work.queue, in_ring, entry)
            continue
        prefetch(graph.segments, segment)
        prefetch(times.live, segment * times.live.shape[1])
        state, work.listed[_u64(due)] = work.state[segment], segment
        work.state[segment] = state | _SETTLED
        emptied, due = emptied + 1, due + 1 - (state & _SETTLED)
    return emptied, due


@borrowing
def _settle(
    graph: TurnGraph,
    times: Timetable,
    work: Workspace,
    quest: _Quest,
    due: int,
    bucket: int,
    until_s: np.float32,
) -> int:
    """Drive the listed segments. Returns how many exits those have that are worth going on from."""
    exits, leeway = 0, _f32(0) if len(quest.found) else _MOST_COST  # No goal means no cutoff.
    for at in range(due):
        segment = work.listed[at]
        label, road = work.labels[segment], graph.segments[segment]
        entry_cost, enter_s, label["cost"] = label["cost"], label["enter_s"], _UNBEATABLE
        entering = graph.turns[_u32(label["turn"])]
        driven_s = mean_s_at(times, enter_s, segment) * entering["after"]
        whole = driven_s * times.live[segment, RATE]
        if work.state[segment] != _SETTLED:
            if work.state[segment] & _HAS_LIMIT:
                whole *= penalty_at(times, segment, enter_s)
            rest = whole - entering["deposit_s"]
            _reach_goals(work, quest, segment, 0.0, entry_cost, rest, bucket)

        junction = work.junctions[road["junction"]]
        cost = entry_cost + whole - entering["deposit_s"]
        least = max(entry_cost, cost + driven_s * road["least_longer"])
        goes_on = (least < junction["cutoff"]) & (enter_s + driven_s <= until_s)
        most = cost + driven_s * road["most_longer"] + road["most_cost_s"] + leeway
        junction["cutoff"] = _lowered(junction["cutoff"], most if goes_on else _MOST_COST)
        junction["ceiling"] = _lowered(junction["ceiling"], junction["cutoff"])

        row, end = road["first_turn"], graph.segments[segment + _u32(1)]["first_turn"]
        prefetch(graph.turns, row * goes_on)
        prefetch(graph.turns, (end - 1) * goes_on)
        while True:  # Few segments need a second exit.
            out = work.exits[_u64(exits)]
            out["segment"], out["turn"], out["turns"] = segment, row, end - row
            out["cost"], out["leave_s"], out["driven_s"] = cost, enter_s + driven_s, driven_s
            exits, row = exits + goes_on, row + USUAL_TURNS
            if row >= end:
                break
    return exits


@borrowing
def _list_offers(graph: TurnGraph, work: Workspace, exits: int) -> int:
    """Cost the exits' turns, and list those that would better a label. Returns how many."""
    for at in range(exits):
        out = work.exits[at]
        row, turns, so_far, driven_s = out["turn"], out["turns"], out["cost"], out["driven_s"]
        for lane in range(USUAL_TURNS):
            turn = graph.turns[_u64(row + lane)]
            cost = so_far + driven_s * turn["longer"] + turn["cost_s"]
            ceiling = work.junctions[turn["junction"]]["ceiling"]
            is_better = (cost < min(work.labels[turn["target"]]["cost"], ceiling)) & (lane < turns)
            work.offers[_u64(USUAL_TURNS * at + lane)] = cost if is_better else _NO_OFFER
    offered = 0
    for cell in range(USUAL_TURNS * exits):  # A branch here could not be guessed.
        work.listed[_u64(offered)] = cell
        offered += work.offers[cell] < _NO_OFFER
    return offered


@borrowing
def _take_offers(
    graph: TurnGraph, times: Timetable, work: Workspace, exits: int, bucket: int, entries: int
) -> int:
    """Label the targets to which the exits offer a better way. Returns the entries."""
    for at in range(_list_offers(graph, work, exits)):
        cell = work.listed[at]
        out = work.exits[cell // _u32(USUAL_TURNS)]
        row, cost = out["turn"] + np.int64(cell % _u32(USUAL_TURNS)), work.offers[cell]
        enter_s = out["leave_s"] + out["driven_s"] * graph.turns[_u64(row)]["longer"]
        entries += _offer(graph, times, work, out["segment"], row, cost, enter_s, bucket, entries)
    return entries


@borrowing
def _offer(
    graph: TurnGraph,
    times: Timetable,
    work: Workspace,
    node: int,
    row: int,
    cost: np.float32,
    enter_s: np.float32,
    bucket: int,
    entry: int,
) -> bool:
    """Label and queue the target of a turn out of a node, if that way is better and is open."""
    target = graph.turns[_u64(row)]["target"]
    label = work.labels[target]
    if not cost < label["cost"]:
        return False
    state = work.state[target]
    if state & (_HAS_LIMIT | _ENDS_A_BAN) and _is_barred(graph, times, work, node, target, enter_s):
        return False
    label["cost"], label["enter_s"], label["turn"], label["previous"] = cost, enter_s, row, node
    work.queued[_u64(entry)] = target
    push(work.queue, max(int(cost * _BUCKETS_A_SECOND), bucket) & (_BUCKETS - 1), entry)
    return True


@borrowing
def _reach_goals(
    work: Workspace,
    quest: _Quest,
    node: int,
    start: float,
    so_far: np.float32,
    whole: np.float32,
    bucket: int,
) -> None:
    """Offer a node to the goals that lie on it from the share ``start`` on.

    ``so_far`` is the cost up to there, and ``whole`` that of driving all of the segment.
    """
    place = work.mark[segment_of(work, node)]
    while place >= 0:
        best, ahead = quest.found[quest.goals.owner[place]], quest.goals.share[place] - start
        total = so_far + _part(whole, ahead)
        # A search for this goal alone would have ended at a bucket that costs as much as its best.
        if ahead >= 0 and max(total, _least_cost(bucket)) < best["cost"]:
            best["cost"], best["place"], best["node"] = total, place, node
        place = quest.next_place[place]


@borrowing
def _lowered(limit: np.float32, cost: np.float32) -> np.float32:
    """The lesser of the two, but an infinite limit stays."""
    return min(limit, cost) if limit < np.inf else limit


@borrowing
def _least_cost(bucket: int) -> np.float32:
    """The lowest cost that a bucket of the queue can hold."""
    return _f32(bucket) / _BUCKETS_A_SECOND


@borrowing
def _part(whole: np.float32, share: float) -> np.float32:
    """Return 0 for a zero share, even if the cost is infinite."""
    return _f32(whole * share if share > 0 else 0)


@borrowing
def _is_barred(
    graph: TurnGraph, times: Timetable, work: Workspace, node: int, target: int, time_s: np.float32
) -> bool:
    """Whether a segment is closed then, or would complete a ban after the best way to a node."""
    if penalty_at(times, target, time_s) == np.inf:
        return True
    banned, row, above = graph.ban_path, 0, len(graph.ban_path)
    while row < above:
        middle = (row + above) >> 1
        row, above = (middle + 1, above) if banned[middle, 0] < target else (row, middle)
    while row < len(banned) and banned[row, 0] == target:
        at, step, length = int(node), 1, banned.shape[1]
        while step < length and at != NO_NODE and banned[row, step] == segment_of(work, at):
            at, step = int(work.labels[at]["previous"]), step + 1
        if step == length or banned[row, step] < 0:
            subject = graph.ban_subject[row]
            if subject == AT_ALL_HOURS or penalty_at(times, subject, time_s) == np.inf:
                return True
        row += 1
    return False
