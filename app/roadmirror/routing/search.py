"""The path that a driver would take, when travel times depend on when a segment is entered.

The search goes from segment to segment, so that it knows each turn. It does not take the times at
their word: a seldom-driven street's is the least sure, and the fastest path would seek out
whichever of them is too hopeful.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.model import Model
from roadmirror.routing.snapping import Nearby

# These steer the search, and are no part of a route's time.
_TURN_COSTS_S = np.array([0, 3, 5, 30], np.float32)  # by kind: straight, right, left, U-turn
_RARE_TURN_S = 8.0  # for each factor of e by which drivers prefer another way out of a segment
_DOUBT = 1.0  # a segment costs this share more while nobody has driven it


@dataclass(frozen=True, eq=False)
class Path:
    """Segments in driving order. The first and the last may be driven only in part."""

    segment: Ints
    first_share: float = 0.0
    last_share: float = 1.0

    def shares(self) -> tuple[Floats, Floats]:
        """Where the path joins and leaves each of its segments."""
        start, end = np.zeros(len(self.segment)), np.ones(len(self.segment))
        start[0], end[-1] = self.first_share, self.last_share
        return start, end


class Timetable(NamedTuple):
    """What the search is told of the traffic. Times count from the start of the first slot."""

    mean_s: Floats  # (slots, N), float32. The last row holds for ever.
    slot_s: float
    depart_s: float
    votes: Floats  # float32: the vehicles that drove each segment lately
    closed: Floats  # (C, 3), sorted: a segment, and from and until when it is closed

    @classmethod
    def steady(cls, mean_s: Floats) -> "Timetable":
        none = np.zeros(len(mean_s), np.float32), np.empty((0, 3))
        return cls(np.array(mean_s[None], np.float32), 1.0, 0.0, *none)


class _TurnCosts(NamedTuple):
    """The allowed turns out of segment s are ``first[s]`` up to ``first[s + 1]``."""

    first: Ints
    target: Ints
    before: Floats
    after: Floats
    cost_s: Floats
    ends_forbidden: Bools  # the turn is the last of a forbidden path
    forbidden: Ints  # (F, longest): those paths, backwards, filled up with -1
    visits: Floats  # by segment, as is the next
    dislike: Floats


class RoadGraph:
    """A model's segments, and the turns that a car may take between them."""

    def __init__(self, model: Model) -> None:
        network, turns = model.network, model.turns
        source, target = turns.pairs.T
        allowed = np.ones(len(source) + 1, np.bool_)  # the last takes the turns that do not exist
        allowed[turns.rows(*network.forbidden_turns.T)] = False
        paths = network.forbidden_paths
        forbidden = np.full((len(paths), max(map(len, paths), default=2)), -1, np.int32)
        for row, path in zip(forbidden, paths, strict=True):
            row[: len(path)] = path[::-1]
        ends_forbidden = np.zeros_like(allowed)
        ends_forbidden[turns.rows(forbidden[:, 1], forbidden[:, 0])] = True

        usual = np.zeros(len(network))
        np.maximum.at(usual, source, turns.visits)
        rarity = np.log((usual[source] + 2) / (turns.visits + 2))
        cost_s = (_TURN_COSTS_S[turns.kind] + _RARE_TURN_S * rarity).astype(np.float32)
        kept = np.flatnonzero(allowed[:-1])
        # A history of sensors says nothing of which roads drivers take.
        visits = model.visits if model.learnt_turns or not model.has_history else np.inf
        self._turn_costs = _TurnCosts(
            np.searchsorted(source[kept], np.arange(len(network) + 1)).astype(np.int32),
            target[kept],
            turns.before[kept],
            turns.after[kept],
            cost_s[kept],
            ends_forbidden[kept],
            forbidden,
            np.full(len(network), visits, np.float32),
            np.where(network.blocked, np.inf, 1 / network.preference).astype(np.float32),
        )

    @cached_property
    def in_main_part(self) -> Bools:
        """The segments of the largest part in which each can be reached from every other."""
        turn_costs, size = self._turn_costs, len(self._turn_costs.visits)
        passable = np.isfinite(turn_costs.dislike[turn_costs.target])
        matrix = sparse.csr_array(
            (passable, turn_costs.target, turn_costs.first), (size, size), copy=True
        )
        matrix.eliminate_zeros()
        _, part = csgraph.connected_components(matrix, connection="strong")
        return np.asarray(part == np.bincount(part).argmax())

    def best(self, origins: Nearby, goals: Nearby, times: Timetable) -> Path | None:
        """The cheapest path from any of the origins to any of the goals."""
        ends = [
            (near.segment.astype(np.int32), near.share.astype(float)) for near in (origins, goals)
        ]
        turn_costs = self._turn_costs
        # A segment is followed once, so each turn adds to the heap at most once.
        labels = _Labels.none(len(turn_costs.visits), len(turn_costs.target) + len(origins))
        backwards, origin, goal = _cheapest(turn_costs, times, labels, *ends[0], *ends[1])
        if goal < 0:
            return None
        shares = float(origins.share[origin]), float(goals.share[goal])
        return _trim(Path(np.array(backwards[::-1], np.int32), *shares))


def _trim(path: Path) -> Path:
    """Drop an end segment that is only touched, as when a point lies on a junction."""
    if len(path.segment) > 1 and path.first_share == 1:
        path = Path(path.segment[1:], 0.0, path.last_share)
    if len(path.segment) > 1 and path.last_share == 0:
        path = Path(path.segment[:-1], path.first_share, 1.0)
    return path


class _Labels(NamedTuple):
    """The best way to the end of each segment, and a heap of those that are yet to be followed."""

    cost: Floats
    previous: Ints  # -1 - k stands for origin k
    leave_s: Floats
    driven_s: Floats
    heap_cost: Floats
    heap_segment: Ints

    @classmethod
    def none(cls, size: int, most_waiting: int) -> "_Labels":
        heap = np.empty(most_waiting), np.empty(most_waiting, np.int32)
        previous = np.empty(size, np.int32)
        return cls(np.full(size, np.inf), previous, np.empty(size), np.empty(size), *heap)


@kernel
def _cheapest(
    turn_costs: _TurnCosts,
    times: Timetable,
    labels: _Labels,
    origins: Ints,
    starts: Floats,
    goals: Ints,
    ends: Floats,
) -> tuple[list[int], int, int]:
    """The path backwards, and which origin and goal it joins."""
    goal, at = _dijkstra(turn_costs, times, labels, origins, starts, goals, ends)
    backwards = [goals[goal] + 0]  # in 64 bits, like the rest
    while at >= 0:
        backwards.append(at)
        at = labels.previous[at]
    return backwards, -1 - at, goal


@borrowing
def _dijkstra(
    turn_costs: _TurnCosts,
    times: Timetable,
    labels: _Labels,
    origins: Ints,
    starts: Floats,
    goals: Ints,
    ends: Floats,
) -> tuple[int, int]:
    """The best goal, or -1, and what comes before it."""
    cost, previous, leave_s, driven_s, heap_cost, heap_segment = labels
    best, best_goal, best_from, waiting = np.inf, -1, -1, 0
    for origin, segment in enumerate(origins):
        whole_s = float(times.mean_s[_slot(times, times.depart_s), segment])
        rate = _rate(turn_costs, times, segment, times.depart_s)
        for goal in range(len(goals)):
            direct = _part(whole_s * rate, ends[goal] - starts[origin])
            if goals[goal] == segment and ends[goal] >= starts[origin] and direct < best:
                best, best_goal, best_from = direct, goal, -1 - origin
        cost[segment], previous[segment] = _part(whole_s * rate, 1 - starts[origin]), -1 - origin
        driven_s[segment] = whole_s * (1 - starts[origin])
        leave_s[segment] = times.depart_s + driven_s[segment]
        _rise(heap_cost, heap_segment, waiting, cost[segment], segment)
        waiting += 1

    while waiting and heap_cost[0] < best:
        so_far, segment = heap_cost[0], heap_segment[0]
        waiting -= 1
        _drop_first(heap_cost, heap_segment, waiting)
        if so_far > cost[segment]:
            continue
        time_s = leave_s[segment]
        slot = _slot(times, time_s)
        for turn in range(turn_costs.first[segment], turn_costs.first[segment + 1]):
            target = turn_costs.target[turn]
            if turn_costs.ends_forbidden[turn] and _is_forbidden(
                turn_costs, previous, segment, target
            ):
                continue
            queue_s = driven_s[segment] * (turn_costs.before[turn] - 1)
            next_s = float(times.mean_s[slot, target]) * turn_costs.after[turn]
            step = next_s * _rate(turn_costs, times, target, time_s)
            at_start = so_far + (turn_costs.cost_s[turn] + queue_s) * (driven_s[segment] > 0)
            for goal in range(len(goals)):
                if goals[goal] == target:
                    total = at_start + step * ends[goal] if ends[goal] > 0 else so_far
                    if total < best:
                        best, best_goal, best_from = total, goal, segment
            if max(at_start + step, so_far) < cost[target]:
                cost[target], previous[target] = max(at_start + step, so_far), segment
                driven_s[target], leave_s[target] = next_s, time_s + queue_s + next_s
                _rise(heap_cost, heap_segment, waiting, cost[target], target)
                waiting += 1
    return best_goal, best_from


@borrowing
def _rise(costs: Floats, segments: Ints, hole: int, cost: float, segment: int) -> None:
    """Put an item in a heap, at the empty place ``hole`` or above. Ties go to the lower segment."""
    while hole:
        parent = (hole - 1) >> 1
        if costs[parent] < cost or (costs[parent] == cost and segments[parent] < segment):
            break
        costs[hole], segments[hole], hole = costs[parent], segments[parent], parent
    costs[hole], segments[hole] = cost, segment


@borrowing
def _drop_first(costs: Floats, segments: Ints, left: int) -> None:
    """The hole sinks to a leaf, with no branch that is hard to foresee. The last item fills it."""
    hole, child = 0, 1
    while child < left:
        if costs[child + 1] == costs[child]:
            child += segments[child + 1] < segments[child]
        else:
            child += costs[child + 1] < costs[child]
        costs[hole], segments[hole] = costs[child], segments[child]
        hole, child = child, 2 * child + 1
    _rise(costs, segments, hole, costs[left], segments[left])


@borrowing
def _slot(times: Timetable, time_s: float) -> int:
    return min(int(time_s / times.slot_s), len(times.mean_s) - 1)


@borrowing
def _rate(turn_costs: _TurnCosts, times: Timetable, segment: int, time_s: float) -> float:
    """The cost of a second on a segment that is entered then."""
    closed = times.closed
    row, above = 0, len(closed)
    while row < above:
        middle = (row + above) >> 1
        row, above = (middle + 1, above) if closed[middle, 0] < segment else (row, middle)
    while row < len(closed) and closed[row, 0] == segment:
        if closed[row, 1] <= time_s < closed[row, 2]:
            return np.inf
        row += 1
    seen = turn_costs.visits[segment] + times.votes[segment]
    return float(turn_costs.dislike[segment] * (1 + _DOUBT / np.sqrt(1 + seen)))


@borrowing
def _part(whole: float, share: float) -> float:
    """None of a closed road costs nothing."""
    return whole * share if share > 0 else 0.0


@borrowing
def _is_forbidden(turn_costs: _TurnCosts, previous: Ints, segment: int, target: int) -> bool:
    for path in turn_costs.forbidden:
        if path[0] == target:
            at, step = segment, 1
            while step < len(path) and at >= 0 and path[step] == at:
                at, step = previous[at], step + 1
            if step == len(path) or path[step] < 0:
                return True
    return False
