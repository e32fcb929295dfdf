"""From a point on the map to the roads beside it, and from a path back to its line."""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import shapely

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, inline, kernel, subroutine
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
    lines, (lon, lat) = _lines_of(network), map(float, point)
    usable = np.empty(0, np.bool_) if usable is None else usable
    segment, share, any_near = _nearest(lines, lon, lat, usable)
    if any_near:
        return Nearby(segment, share)
    swapped = abs(lon) <= 90 and _nearest(lines, lat, lon, usable)[2]
    remedy = "Give longitude first, then latitude." if swapped else "Choose a point on a road."
    raise InputError(
        f"{label} [{lon}, {lat}] is more than {MAX_DISTANCE_M:.0f} m from any road. {remedy}",
        "far_from_road",
    )


def course(network: Network, segment: Ints, start: Floats, end: Floats) -> list[list[float]] | None:
    """The line driven over those segments, or None if one has no line.

    Only the first and the last may be driven in part, as ``start`` and ``end`` tell.
    """
    lines, rows = _lines_of(network), segment.astype(np.int32, copy=False)
    return _driven_points(lines.first, lines.points, rows, start[0], end[-1]).tolist() or None


@kernel
def _driven_points(first: Ints, points: Floats, segment: Ints, start: float, end: float) -> Floats:
    """From the share ``start`` of the first segment's line to the share ``end`` of the last's."""
    for each in segment:
        if first[each] == first[each + 1]:
            return np.empty((0, 2))
    rows = [row for each in segment for row in range(first[each], first[each + 1])]
    along_m, scale = np.zeros(len(rows)), metres_per_degree(points[rows[0], 1])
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
    driven, at, kept = np.empty((len(wanted), 2)), 0, 0
    for number, at_m in enumerate(wanted):
        while at + 2 < len(rows) and along_m[at + 1] <= at_m:
            at += 1
        piece_m = along_m[at + 1] - along_m[at]
        share = (at_m - along_m[at]) / piece_m if piece_m > 0 else 0.0
        for axis in range(2):
            here, there = points[rows[at], axis], points[rows[at + 1], axis]
            driven[kept, axis] = np.rint(1e6 * (here + share * (there - here))) / 1e6
        moved = driven[kept, 0] != driven[kept - 1, 0] or driven[kept, 1] != driven[kept - 1, 1]
        kept += number == 0 or number == len(wanted) - 1 or moved
    return driven[:kept]


@inline
def metres_per_degree(lat: float) -> tuple[float, float]:
    return _METRES_PER_DEGREE * max(math.cos(math.radians(lat)), 1e-6), _METRES_PER_DEGREE


@kernel
def _nearest(lines: _Lines, lon: float, lat: float, usable: Bools) -> tuple[Ints, Floats, bool]:
    """The segments in order, their shares, and whether any line at all is within reach.

    An empty ``usable`` stands for all.
    """
    for reach_m in (30.0, MAX_DISTANCE_M):
        found, least_m = _within(lines, lon, lat, reach_m), np.inf
        for segment, _, distance_m in found:
            if not len(usable) or usable[segment]:
                least_m = min(least_m, distance_m)
        if least_m < reach_m - _AS_NEAR_M:
            break
    segments, shares, count = np.empty(len(found), np.int32), np.empty(len(found)), 0
    for segment, share, distance_m in found:
        if distance_m <= least_m + _AS_NEAR_M and (not len(usable) or usable[segment]):
            at, count = count, count + 1
            while at and segments[at - 1] > segment:
                segments[at], shares[at], at = segments[at - 1], shares[at - 1], at - 1
            segments[at], shares[at] = segment, share
    return segments[:count], shares[:count], len(found) > 0


@subroutine
def _within(
    lines: _Lines, lon: float, lat: float, reach_m: float
) -> list[tuple[int, float, float]]:
    """For each line within reach: its segment, the share of it that lies before the point's foot
    on it, and the distance.
    """
    (first, points, bounds, order, boxes), (east_m, north_m) = lines, metres_per_degree(lat)
    west, east = lon - reach_m / east_m, lon + reach_m / east_m
    south, north = lat - reach_m / north_m, lat + reach_m / north_m
    found = [(0, 0.0, 0.0)][:0]
    for run in range(len(boxes)):
        if _misses(boxes, run, west, south, east, north):
            continue
        for segment in order[run * _BOX_ROWS : (run + 1) * _BOX_ROWS]:
            if _misses(bounds, segment, west, south, east, north):
                continue
            length_m, foot_m, distance_m = 0.0, 0.0, np.inf
            for at in range(first[segment], first[segment + 1] - 1):
                x, y = (lon - points[at, 0]) * east_m, (lat - points[at, 1]) * north_m
                dx = (points[at + 1, 0] - points[at, 0]) * east_m
                dy = (points[at + 1, 1] - points[at, 1]) * north_m
                piece_m = np.hypot(dx, dy)
                share = min(max((x * dx + y * dy) / max(piece_m**2, 1e-12), 0.0), 1.0)
                away_m = np.hypot(x - share * dx, y - share * dy)
                if away_m < distance_m:
                    foot_m, distance_m = length_m + share * piece_m, away_m
                length_m += piece_m
            if distance_m <= reach_m:
                share = 1.0 if foot_m > length_m - _AT_THE_END_M else foot_m / length_m
                found.append((segment, share * (foot_m >= _AT_THE_END_M), distance_m))
    return found


@borrowing
def _misses(boxes: Floats, at: int, west: float, south: float, east: float, north: float) -> bool:
    aside = (boxes[at, 0] > east) | (boxes[at, 2] < west)
    return bool(aside | (boxes[at, 1] > north) | (boxes[at, 3] < south))
