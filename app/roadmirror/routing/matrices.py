"""Tables of times: one search from each source, to all the destinations at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.routing.courses import Snap, snaps
from roadmirror.routing.routes import Planner
from roadmirror.routing.search import goals_of, graph_of
from roadmirror.routing.snapping import Nearby, Stop, roads_near, roads_near_each
from roadmirror.routing.trees import Tree

_CELLS_TIMED_TOGETHER = 2_000  # enough to share the calls' overhead, and few enough for the cache


class Cells(NamedTuple):
    """Some rows of a table, each ``(sources, destinations)``. NaN stands for no way."""

    travel_time_s: Floats
    high_s: Floats
    length_m: Floats


_LENGTH = Cells._fields.index("length_m")


class _Place(NamedTuple):
    """A stop with its roads."""

    stop: Stop
    nearest: Nearby
    # As a route does, a cell falls back on the main part's roads. None means the same roads.
    fallback: Nearby | None


class Matrix:
    """Each cell is what ``Planner.between`` gives. Threads may ask for rows at the same time."""

    def __init__(
        self, planner: Planner, sources: Sequence[Stop], destinations: Sequence[Stop]
    ) -> None:
        self._planner, self._graph = planner, graph_of(planner.model)
        self._network = planner.model.network
        stops = list(dict.fromkeys((*sources, *destinations)))
        self._places = list(map(self._place, stops, roads_near_each(self._network, stops)))
        places = dict(zip(stops, self._places, strict=True))
        self._sources = [places[stop] for stop in sources]
        self._destinations = [places[stop] for stop in destinations]
        self._times = planner.timetable
        self._timer = planner.tree_timer()
        self._fell_back: set[Stop] = set()

        # The goals are the destinations' nearest roads, and then their fallbacks.
        goals = [place.nearest for place in self._destinations]
        self._fallback_goal = np.arange(len(goals))
        for column, place in enumerate(self._destinations):
            if place.fallback is not None:
                self._fallback_goal[column] = len(goals)
                goals.append(place.fallback)
        self._goals = goals_of(goals)
        self.shape = len(sources), len(destinations)

    def _place(self, stop: Stop, nearest: Nearby) -> _Place:
        usable = self._planner.usable
        if usable[nearest.segment].all():
            return _Place(stop, nearest, None)
        return _Place(stop, nearest, roads_near(self._network, stop, usable))

    def rows(self, first: int, end: int) -> Cells:
        """The rows from ``first`` up to ``end``. A cell with no way tries the fallbacks."""
        sources = self._sources[first:end]
        to_goals = self._to_goals([source.nearest for source in sources])
        cells = to_goals[:, :, : self.shape[1]]
        for row in np.flatnonzero(np.isnan(cells[_LENGTH]).any(axis=1)):
            source, lost = sources[row], np.flatnonzero(np.isnan(cells[_LENGTH, row]))
            again = to_goals[:, row]
            if source.fallback is not None:
                again = self._to_goals([source.fallback])[:, 0]
            cells[:, row, lost] = again[:, self._fallback_goal[lost]]
            for column in lost[~np.isnan(cells[_LENGTH, row, lost])]:
                self._fell_back.update((source.stop, self._destinations[column].stop))
        return Cells(*cells)

    def _to_goals(self, origins: Sequence[Nearby]) -> Floats:
        """``(3, origins, goals)``: the three tables of ``Cells``, to every goal."""
        trees = [self._graph.tree(each, self._goals, self._times) for each in origins]
        step = max(_CELLS_TIMED_TOGETHER // self._goals.size, 1)
        runs = (Tree.joined(trees[at : at + step]) for at in range(0, len(trees), step))
        return np.hstack([self._timer.cells(run) for run in runs]).reshape(3, len(trees), -1)

    def snaps(self) -> tuple[list[Snap], list[Snap]]:
        """Where the sources and the destinations lie on their roads.

        Ask for this after the rows, since filling those moves some stops to their fallbacks.
        """
        stops = [place.stop for place in self._places]
        roads = [
            fallback if fallback and stop in self._fell_back else nearest
            for stop, nearest, fallback in self._places
        ]
        segments, shares = [each.segment[0] for each in roads], [each.share[0] for each in roads]
        found = snaps(self._network, [stop.point for stop in stops], segments, shares)
        snap_of = dict(zip(stops, found, strict=True))
        sources, destinations = (
            [snap_of[place.stop] for place in side] for side in (self._sources, self._destinations)
        )
        return sources, destinations
