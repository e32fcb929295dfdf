"""From a point on the map to the roads beside it, and from a path back to its line."""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import shapely

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.errors import InputError
from roadmirror.network.segments import Network

MAX_DISTANCE_M = 500.0

# Roads this much farther than the nearest also count: its other direction, above all.
_AS_NEAR_M = 1.0
_AT_THE_END_M = 0.2  # A point this near to a junction is on it.
_METRES_PER_DEGREE = 111_250.0
_SLICE_ROWS = 100_000
_BOX_ROWS = 64

Point = tuple[float, float]  # lon, lat


@dataclass(frozen=True, eq=False)
class Nearby:
    """The segments nearest to a point, and where on each the point falls."""

    segment: Ints  # int32
    share: Floats  # 0 at the segment's start, 1 at its end

    def __len__(self) -> int:
        return len(self.segment)


class _Lines(NamedTuple):
    """The points of segment s are ``first[s]`` up to ``first[s + 1]``: none, if it is no line."""

    first: Ints
    points: Floats
    bounds: Floats  # west, south, east and north, by segment
    order: Ints  # the lines, such that each run of ``_BOX_ROWS`` lies close together
    boxes: Floats  # the bounds of each such run


_lines: WeakKeyDictionary[Network, _Lines] = WeakKeyDictionary()


def _lines_of(network: Network) -> _Lines:
    if network not in _lines:
        counts, points = [], []
        for part in network.segments.select("geometry").iter_slices(_SLICE_ROWS):
            shapes = shapely.from_wkb(part.to_series().to_numpy())
            is_line = shapely.get_type_id(shapes) == shapely.GeometryType.LINESTRING
            counts.append(shapely.get_num_coordinates(shapes) * is_line)
            points.append(shapely.get_coordinates(shapes[is_line]))
        count, bounds = np.concatenate(counts), network.bounds
        rows = np.flatnonzero(count)
        rows = rows[np.lexsort((bounds[rows, 0], bounds[rows, 1] // 0.005))]
        runs = np.arange(0, len(rows), _BOX_ROWS)
        corners = (
            np.minimum.reduceat(bounds[rows, :2], runs),
            np.maximum.reduceat(bounds[rows, 2:], runs),
        )
        _lines[network] = _Lines(
            np.append(0, count.cumsum()), np.vstack(points), bounds, rows, np.hstack(corners)
        )
    return _lines[network]


def has_lines(network: Network) -> bool:
    return bool((network.bounds[:, 2:] > network.bounds[:, :2]).any())


def roads_near(network: Network, point: Point, label: str, usable: Bools | None = None) -> Nearby:
    """The nearest lines, of all or of the usable. An error calls the point ``label``."""
    lines, (lon, lat) = _lines_of(network), point

    def within(reach_m: float, lon: float, lat: float) -> Floats:
        return _project(lines, np.array([lon, lat], float), metres_per_degree(lat), reach_m)

    for reach_m in (30.0, MAX_DISTANCE_M):
        found = anything = within(reach_m, lon, lat)
        if usable is not None:
            found = found[usable[found[:, 0].astype(int)]]
        if found[:, 2].min(initial=np.inf) < reach_m - _AS_NEAR_M:
            break
    if len(anything):
        segment, share, distance_m = found[np.argsort(found[:, 0])].T
        nearest = distance_m <= distance_m.min(initial=np.inf) + _AS_NEAR_M
        return Nearby(segment[nearest].astype(np.int32), share[nearest])
    swapped = abs(lon) <= 90 and len(within(MAX_DISTANCE_M, lat, lon)) > 0
    remedy = "Give longitude first, then latitude." if swapped else "Choose a point on a road."
    raise InputError(
        f"{label} [{lon}, {lat}] is more than {MAX_DISTANCE_M:.0f} m from any road. {remedy}",
        "far_from_road",
    )


def course(network: Network, segment: Ints, start: Floats, end: Floats) -> list[list[float]] | None:
    """The line driven over those segments, or None if one has no line.

    Only the first and the last may be driven in part, as ``start`` and ``end`` tell.
    """
    lines = _lines_of(network)
    if not (lines.first[segment + 1] - lines.first[segment]).all():
        return None
    scale = metres_per_degree(lines.points[lines.first[segment[0]], 1])
    rows = segment.astype(np.int32, copy=False)
    points = _driven_points(lines.first, lines.points, rows, start[0], end[-1], scale).round(6)
    moved = np.ones(len(points), bool)
    moved[1:-1] = (points[1:-1] != points[:-2]).any(axis=1)
    line: list[list[float]] = points[moved].tolist()
    return line


@kernel
def _driven_points(
    first: Ints, points: Floats, segment: Ints, start: float, end: float, scale: Floats
) -> Floats:
    """From the share ``start`` of the first segment's line to the share ``end`` of the last's."""
    rows = [row for each in segment for row in range(first[each], first[each + 1])]
    along_m = np.zeros(len(rows))
    for at in range(1, len(rows)):
        east = (points[rows[at], 0] - points[rows[at - 1], 0]) * scale[0]
        north = (points[rows[at], 1] - points[rows[at - 1], 1]) * scale[1]
        along_m[at] = along_m[at - 1] + np.hypot(east, north)
    from_m = start * along_m[first[segment[0] + 1] - first[segment[0]] - 1]
    last_m = along_m[-1] - along_m[first[segment[-1]] - first[segment[-1] + 1]]
    to_m = along_m[-1] - (1 - end) * last_m
    wanted = [from_m]
    for at_m in along_m:
        if from_m < at_m < to_m:
            wanted.append(at_m)
    wanted.append(to_m)
    driven, at = np.empty((len(wanted), 2)), 0
    for number, at_m in enumerate(wanted):
        while at + 2 < len(rows) and along_m[at + 1] <= at_m:
            at += 1
        piece_m = along_m[at + 1] - along_m[at]
        share = (at_m - along_m[at]) / piece_m if piece_m > 0 else 0.0
        for axis in range(2):
            here, there = points[rows[at], axis], points[rows[at + 1], axis]
            driven[number, axis] = here + share * (there - here)
    return driven


def metres_per_degree(lat: float) -> Floats:
    return np.multiply(_METRES_PER_DEGREE, [max(math.cos(math.radians(lat)), 1e-6), 1.0])


@kernel
def _project(lines: _Lines, point: Floats, scale: Floats, reach_m: float) -> Floats:
    """A row for each line within reach: its segment, the share of it that lies before the point's
    foot on it, and the distance.
    """
    west, east = point[0] - reach_m / scale[0], point[0] + reach_m / scale[0]
    south, north = point[1] - reach_m / scale[1], point[1] + reach_m / scale[1]
    found = [(0.0, 0.0, 0.0)][:0]
    for run, box in enumerate(lines.boxes):
        if box[0] > east or box[1] > north or box[2] < west or box[3] < south:
            continue
        for segment in lines.order[run * _BOX_ROWS : (run + 1) * _BOX_ROWS]:
            own = lines.bounds[segment]
            if own[0] > east or own[1] > north or own[2] < west or own[3] < south:
                continue
            length_m, foot_m, distance_m = 0.0, 0.0, np.inf
            for at in range(lines.first[segment], lines.first[segment + 1] - 1):
                x = (point[0] - lines.points[at, 0]) * scale[0]
                y = (point[1] - lines.points[at, 1]) * scale[1]
                dx = (lines.points[at + 1, 0] - lines.points[at, 0]) * scale[0]
                dy = (lines.points[at + 1, 1] - lines.points[at, 1]) * scale[1]
                piece_m = np.hypot(dx, dy)
                share = min(max((x * dx + y * dy) / max(piece_m**2, 1e-12), 0.0), 1.0)
                away_m = np.hypot(x - share * dx, y - share * dy)
                if away_m < distance_m:
                    foot_m, distance_m = length_m + share * piece_m, away_m
                length_m += piece_m
            if distance_m <= reach_m:
                share = 1.0 if foot_m > length_m - _AT_THE_END_M else foot_m / length_m
                found.append((float(segment), share * (foot_m >= _AT_THE_END_M), distance_m))
    rows = np.empty((len(found), 3))
    for row, values in enumerate(found):
        rows[row] = values
    return rows
