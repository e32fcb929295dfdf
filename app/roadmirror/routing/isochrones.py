"""The area that lies within some minutes of a point, or from which the point does.

One search gives each road a sum of means. A sample of real routes turns those sums into the times
that routes give. Each cell of a grid then takes the time of its nearest road.
"""

from collections.abc import Sequence

import contourpy
import numpy as np
import shapely
from scipy import ndimage

from roadmirror.arrays import Floats, Ints
from roadmirror.network.geometry import metres_per_degree
from roadmirror.network.segments import Network
from roadmirror.routing.courses import Snap, snap
from roadmirror.routing.routes import Planner
from roadmirror.routing.search import graph_of
from roadmirror.routing.snapping import Nearby, Stop, roads_near
from roadmirror.routing.trees import Reached, Tree

_SEARCHED_BEYOND = 1.5  # The search goes on for this many times the longest limit.
_ROUTES_SAMPLED = 15  # for each limit
_OFF_ROAD_M = 200.0  # Land that is farther from every road belongs to no area.
_LEAST_CELL_M, _MOST_CELLS_ACROSS = 25.0, 400
_LEAST_HOLE_CELLS = 12


def isochrones(
    planner: Planner, stop: Stop, limits_s: Sequence[float], *, inbound: bool
) -> tuple[list[shapely.MultiPolygon], Snap]:
    """An area for each limit, and where the stop was put on a road.

    An area holds the places that a trip from the stop reaches within the limit or, if ``inbound``,
    those from which a trip reaches the stop.
    """
    network, graph = planner.model.network, graph_of(planner.model)
    place = roads_near(network, stop)
    if not planner.usable[place.segment].any():
        place = roads_near(network, stop, planner.usable) or place
    times, searched_s = planner.timetable, _SEARCHED_BEYOND * max(limits_s)
    if inbound:  # A search backwards does not know when a vehicle enters a segment.
        times = times.frozen()
    reached = graph.reach(place, times, searched_s, backwards=inbound)
    centre = snap(network, stop.point, place.segment[0], place.share[0])
    if not len(reached.segment):
        return [shapely.MultiPolygon() for _ in limits_s], centre

    ascending = sorted(limits_s)
    sums_s = [_sum_for(planner, place, reached, limit_s, inbound) for limit_s in ascending]
    level_of = dict(zip(ascending, np.maximum.accumulate(sums_s), strict=True))
    grid = _Grid(network, reached.segment[reached.near_s <= max(sums_s)], centre.location[1])
    seconds = grid.seconds(*_timed_roads(network, place, reached, inbound), 2 * searched_s)
    return [grid.area(seconds, level_of[limit_s]) for limit_s in limits_s], centre


def _sum_for(
    planner: Planner, place: Nearby, reached: Reached, limit_s: float, inbound: bool
) -> float:
    """The sum of means at which a route's median comes to the limit, from a sample of routes."""
    ratios = []
    for row in np.argsort(abs(reached.far_s - limit_s))[:_ROUTES_SAMPLED]:
        segment = reached.segments_to(row)
        share = float(place.share[place.segment == segment[0]][0])
        driven, shares = (segment[::-1], (0.0, share)) if inbound else (segment, (share, 1.0))
        path = Tree.along(driven, planner.model.turns, *shares)
        if (median_s := planner.by_ends(path).travel_time_s) > 0:
            ratios.append(reached.far_s[row] / median_s)
    return limit_s * float(np.median(ratios or [1.0]))


def _timed_roads(
    network: Network, place: Nearby, reached: Reached, inbound: bool
) -> tuple[Floats, Floats]:
    """The shares at which the search entered and left each segment, and its seconds there.

    Both are ``(2, N)``. The seconds are infinite for a segment that it did not reach.
    """
    share, time_s = np.zeros((2, len(network))), np.full((2, len(network)), np.inf)
    share[1] = 1
    share[int(inbound), place.segment] = place.share
    both_s = np.array([reached.near_s, reached.far_s])
    time_s[:, reached.segment] = both_s[::-1] if inbound else both_s
    return share, time_s


class _Grid:
    """Square cells over some segments, and the land beside them."""

    def __init__(self, network: Network, segment: Ints, lat: float) -> None:
        self._network, self._scale = network, np.array(metres_per_degree(lat))
        bounds = network.bounds[segment]
        low, high = np.nanmin(bounds[:, :2], axis=0), np.nanmax(bounds[:, 2:], axis=0)
        self._cell_m = max(_LEAST_CELL_M, ((high - low) * self._scale).max() / _MOST_CELLS_ACROSS)
        self._step = self._cell_m / self._scale  # a cell in degrees
        margin = (_OFF_ROAD_M / self._cell_m + 3) * self._step
        self._low, self._high = low - margin, high + margin
        self._size = np.ceil((self._high - self._low) / self._step).astype(int) + 1  # east, north

    def seconds(self, share: Floats, time_s: Floats, never_s: float) -> Floats:
        """``(north, east)``: the time of each cell's nearest road, from ``_timed_roads``."""
        segment, along, points = self._points_on_roads()
        (start, end), (start_s, end_s) = share[:, segment], np.minimum(time_s[:, segment], never_s)
        point_s = start_s + (end_s - start_s) * (along - start) / np.maximum(end - start, 1e-9)
        point_s[(along < start) | (along > end)] = never_s
        cell = np.rint((points - self._low) / self._step).astype(int)
        inside = ((cell >= 0) & (cell < self._size)).all(axis=1)
        on_road_s = np.full(self._size[::-1], np.inf)
        np.minimum.at(on_road_s, (cell[inside, 1], cell[inside, 0]), point_s[inside])
        cells_away, nearest = ndimage.distance_transform_edt(
            np.isinf(on_road_s), return_indices=True
        )
        near = cells_away <= max(_OFF_ROAD_M / self._cell_m, 1)
        return np.where(near, on_road_s[tuple(nearest)], never_s)

    def _points_on_roads(self) -> tuple[Ints, Floats, Floats]:
        """Points at most a cell apart: their segments, their shares of those, and their places."""
        lines, bounds = self._network.lines, self._network.bounds
        meets = (bounds[:, :2] <= self._high) & (bounds[:, 2:] >= self._low)
        rows = np.flatnonzero(meets.all(axis=1) & (np.diff(lines.first) > 0))
        counts = np.diff(lines.first)[rows]
        line, vertex = _numbered(counts)
        corners = lines.points[lines.first[rows][line] + vertex]
        # All the lines are laid end to end, a metre apart, so that one interpolation serves.
        piece_m = np.hypot(*(np.diff(corners, axis=0, prepend=corners[:1]) * self._scale).T)
        at_m = np.cumsum(np.where(vertex > 0, piece_m, 1))
        start_m = at_m[vertex == 0]
        length_m = at_m[np.cumsum(counts) - 1] - start_m
        steps = (length_m // self._cell_m).astype(int) + 1
        line, step = _numbered(steps + 1)
        along = step / steps[line]
        wanted_m = start_m[line] + along * length_m[line]
        points = np.column_stack([np.interp(wanted_m, at_m, axis) for axis in corners.T])
        return rows[line], along, points

    def area(self, seconds: Floats, level_s: float) -> shapely.MultiPolygon:
        """The cells within the level. Outer rings run anticlockwise, as GeoJSON asks."""
        inside = seconds <= level_s
        gap, _ = ndimage.label(~inside)
        inside |= np.bincount(gap.ravel())[gap] < _LEAST_HOLE_CELLS
        outline = contourpy.contour_generator(z=np.pad(inside, 1) * 1.0, fill_type="OuterOffset")
        polygons = []
        for points, offsets in zip(*outline.filled(0.5, 2), strict=True):
            placed = self._low + (np.asarray(points) - 1) * self._step
            shell, *holes = np.split(placed.round(6), np.asarray(offsets)[1:-1])
            polygons.append(shapely.Polygon(shell, holes))
        simple = shapely.simplify(shapely.MultiPolygon(polygons), self._step.min() / 4)
        return shapely.MultiPolygon(list(shapely.get_parts(shapely.orient_polygons(simple))))


def _numbered(counts: Ints) -> tuple[Ints, Ints]:
    """For groups of those sizes, end to end: each item's group, and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]
