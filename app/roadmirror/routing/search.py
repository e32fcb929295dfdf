"""The path that a driver would take, when travel times depend on when a segment is entered.

The search goes from segment to segment, so that it knows each turn. It does not take the times at
their word: a seldom-driven street's is the least sure, and the fastest path would seek out
whichever of them is too hopeful.
"""

import os
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.errors import InputError
from roadmirror.model.model import Model
from roadmirror.model.turns import LEFT, RIGHT, STRAIGHT, U_TURN
from roadmirror.network.derived import part_of
from roadmirror.network.segments import Network
from roadmirror.routing.dijkstra import Goals, Workspace
from roadmirror.routing.snapping import Nearby, has_lines
from roadmirror.routing.trees import Reached, Tree, paths, within
from roadmirror.routing.trip_features import rare_turn_s
from roadmirror.routing.turn_graph import RULED, Ban, Timetable, TurnGraph

# These costs steer the search, and are no part of a route's time.
_KERB_TURN_S = 3.0  # a turn that crosses no lane
_CROSSING_TURN_S = 5.0  # a turn across the oncoming lanes
_U_TURN_S = 30.0
TURN_COSTS_S = {  # by the side that traffic keeps to, and then by the kind of turn
    "right": {STRAIGHT: 0.0, RIGHT: _KERB_TURN_S, LEFT: _CROSSING_TURN_S, U_TURN: _U_TURN_S},
    "left": {STRAIGHT: 0.0, LEFT: _KERB_TURN_S, RIGHT: _CROSSING_TURN_S, U_TURN: _U_TURN_S},
}
_DOUBT = np.float32(1)  # A segment costs this share more while nobody has driven it.
_SAME_LENGTH_M = 1.0  # The two directions of one road differ by less.

_MOST_SPARE_WORKSPACES = 4 + (os.cpu_count() or 1)  # one for each thread that may search


def goals_of(places: Sequence[Nearby]) -> Goals:
    """One goal for each of the places."""
    owner = np.repeat(np.arange(len(places), dtype=np.int32), [len(place) for place in places])
    segment = np.concatenate([place.segment for place in places])
    return Goals(segment, np.concatenate([place.share for place in places]), owner, len(places))


_NO_GOALS = Goals(np.empty(0, np.int32), np.empty(0), np.empty(0, np.int32), 0)


def graph_of(model: Model) -> "RoadGraph":
    """The model's own graph. A network on whose roads no point can be placed is refused."""
    return part_of(model, _graph_for_points)


def _graph_for_points(model: Model) -> "RoadGraph":
    if not has_lines(model.network):
        raise InputError(
            "This network has no line geometries, so a point cannot be placed on a road. "
            "Give `segment_ids` instead.",
            "no_geometry",
        )
    return RoadGraph(model)


class RoadGraph:
    """A model's segments, and the turns that a car may take between them. Threads may share it."""

    def __init__(self, model: Model) -> None:
        network, turns, size = model.network, model.turns, len(model.network)
        # A history of sensors says nothing of which roads drivers take.
        visits = model.visits if model.learnt_turns or not model.has_history else np.inf
        self._size, self._visits = size, np.full(size, visits, np.float32)
        self._dislike = np.where(network.blocked, np.inf, 1 / network.preference).astype(np.float32)
        _, usual_s, _ = model.means.through_the_week.T
        self._usual_cost = np.nan_to_num(usual_s * self.rates(), posinf=0)
        self._pairs = turns.pairs.T.copy()  # A forbidden turn leads to N.
        forbidden = turns.rows(*network.forbidden_turns.T)
        self._pairs[1, forbidden[forbidden >= 0]] = size
        self._terms = np.array([_turn_costs_s(model), turns.before, turns.after], np.float32)
        self._bans = [Ban(path) for path in network.forbidden_paths] + [
            Ban(rule.path, size + number)
            for number, rule in enumerate(network.timed_rules)
            if len(rule.path) > 1
        ]
        self._junctions = _plain_junctions(network, self._bans)
        source, target = turns.pairs.T
        alike = abs(network.length_m[source] - network.length_m[target]) < _SAME_LENGTH_M
        self._turns_back = (turns.kind == U_TURN) & alike
        roads = self._usual_cost, self._junctions, self._bans
        self._forwards = TurnGraph.of(self._pairs, self._terms, self._turns_back, *roads)
        self._spare_workspaces: list[Workspace] = []

    def rates(self, votes: Ints | int = 0) -> Floats:
        """``(N,)``: the cost of a second on each segment, given how many drove it lately."""
        driven = np.add(self._visits, votes, dtype=np.float32)
        rate: Floats = self._dislike * (1 + _DOUBT / np.sqrt(1 + driven))
        return rate

    @cached_property
    def in_main_part(self) -> Bools:
        """``(N,)``: the segments of the largest part in which each leads to every other."""
        is_open = np.append(np.isfinite(self._dislike), False)[self._pairs[1]]
        pairs = tuple(self._pairs[:, is_open])
        matrix = sparse.csr_array((is_open[is_open], pairs), (self._size, self._size))
        _, part = csgraph.connected_components(matrix, connection="strong")
        return np.asarray(part == np.bincount(part).argmax())

    @cached_property
    def _backwards(self) -> TurnGraph:
        """The allowed turns, each from the segment that it enters to the one that it leaves."""
        target, (cost_s, before, after) = self._pairs[1], self._terms
        order = np.argsort(target, kind="stable")[: np.count_nonzero(target < self._size)]
        terms = np.array([cost_s, after, before])[:, order]
        bans = [ban._replace(path=ban.path[::-1]) for ban in self._bans]
        roads = self._usual_cost, self._junctions[:, ::-1], bans
        return TurnGraph.of(self._pairs[::-1, order], terms, self._turns_back[order], *roads)

    def best(self, origins: Nearby, goals: Nearby, times: Timetable) -> Tree | None:
        """The cheapest path from any of the origins to any of the goals."""
        one = Goals(goals.segment, goals.share, np.zeros(len(goals.segment), np.int32), 1)
        path = self.tree(origins, one, times) if len(one.segment) else None
        return path if path and len(path.segment) else None

    def tree(self, origins: Nearby, goals: Goals, times: Timetable) -> Tree:
        """The cheapest path to each goal. It is the same whatever the other goals are."""
        work = self._borrow()
        tree = Tree(*paths(self._forwards, times, work, origins.segment, origins.share, goals))
        self._give_back(work)
        return tree

    def reach(self, place: Nearby, times: Timetable, limit_s: float, *, backwards: bool) -> Reached:
        """The segments within a time from a place or, searching backwards, to it."""
        graph, work = self._backwards if backwards else self._forwards, self._borrow()
        ends = place.segment, 1 - place.share if backwards else place.share, _NO_GOALS
        reached = Reached(*within(graph, times, work, *ends, float(limit_s)))
        self._give_back(work)
        return reached

    def _borrow(self) -> Workspace:
        """A blank workspace. Reuse lets a short search cost the same in any network."""
        try:
            return self._spare_workspaces.pop()
        except IndexError:
            return Workspace.blank(self._forwards)

    def _give_back(self, work: Workspace) -> None:
        if len(self._spare_workspaces) < _MOST_SPARE_WORKSPACES:
            self._spare_workspaces.append(work)


def _plain_junctions(network: Network, bans: Sequence[Ban]) -> Ints:
    """``(N, 2)``: the segments' junctions numbered from 1, and ``RULED`` where a rule holds."""
    junctions = network.junctions + 1
    ruled = [*network.forbidden_turns[:, 0], *(each for ban in bans for each in ban.path[:-1])]
    return np.where(np.isin(junctions, junctions[np.array(ruled, int), 1]), RULED, junctions)


def _turn_costs_s(model: Model) -> Floats:
    """``(T,)``: each turn's cost by its kind, and by how seldom the history's drivers took it."""
    turns, costs_s = model.turns, TURN_COSTS_S[model.network.driving_side]
    by_kind = np.array([costs_s[kind] for kind in range(len(costs_s))])
    return np.asarray(by_kind[turns.kind] + rare_turn_s(model))
