"""From a path, or a place on a road, back to the map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.network.geometry import degrees_east, metres_per_degree
from roadmirror.network.segments import Network
from roadmirror.routing.snapping import Point


class Trace(NamedTuple):
    """The line of a path. A *piece* joins two of its points, and there is at least one."""

    points: Floats  # (P + 1, 2): lon and lat
    hop: Ints  # (P,): which of the path's segments each piece lies on
    vertex: Ints  # (P,): the point of that segment's line that comes before the piece


class Snap(NamedTuple):
    """Where a point was put on a road."""

    segment: int
    location: list[float]  # lon, lat
    distance_m: float


def trace(network: Network, segment: Ints, first_share: float, last_share: float) -> Trace:
    """The line driven over some segments, from a share of the first to a share of the last.

    It has no points if one of the segments has no line.
    """
    lines, rows = network.lines, segment.astype(np.int32, copy=False)
    return Trace(*_trace(lines.first, lines.points, rows, float(first_share), float(last_share)))


def course(network: Network, segment: Ints, start: Floats, end: Floats) -> list[list[float]] | None:
    """The points of ``trace``, or None. ``start`` and ``end`` have a share for each segment."""
    return trace(network, segment, start[0], end[-1]).points.tolist() or None


def snap(network: Network, point: Point, segment: int, share: float) -> Snap:
    """Where a share of a segment lies, and how far that is from a point."""
    return snaps(network, [point], [segment], [share])[0]


def snaps(
    network: Network, points: Sequence[Point], segments: Sequence[int], shares: Sequence[float]
) -> list[Snap]:
    """The same for many points at once."""
    given = [(*point, *place) for point, *place in zip(points, segments, shares, strict=True)]
    feet = _feet(network.lines.first, network.lines.points, np.array(given, float)).tolist()
    return [Snap(int(row), foot[:2], foot[2]) for row, foot in zip(segments, feet, strict=True)]


@kernel
def _feet(first: Ints, points: Floats, given: Floats) -> Floats:
    """From rows of lon, lat, segment and share, to that share's lon, lat and metres away."""
    feet = np.empty((len(given), 3))
    for at, (from_lon, from_lat, segment, share) in enumerate(given):
        lon, lat = _trace(first, points, np.full(1, segment, np.int32), share, share)[0][0]
        east_m, north_m = metres_per_degree(lat)
        away_m = np.hypot(east_m * degrees_east(from_lon, lon), north_m * (lat - from_lat))
        feet[at, 0], feet[at, 1], feet[at, 2] = lon, lat, away_m
    return feet


@kernel
def _trace(
    first: Ints, points: Floats, segment: Ints, start: float, end: float
) -> tuple[Floats, Ints, Ints]:
    """The columns of a ``Trace``, from those of ``Lines``. Points have six decimals."""
    room = 2
    for each in segment:
        if first[each] == first[each + 1]:
            return np.empty((0, 2)), np.empty(0, np.int32), np.empty(0, np.int32)
        room += 2 * (first[each + 1] - first[each])
    line, count = np.empty((room, 2)), 0
    hop_of, vertex_of = np.empty(room, np.int32), np.empty(room, np.int32)
    for hop, each in enumerate(segment):
        own = points[first[each] : first[each + 1]]
        along_m, scale = np.zeros(len(own)), metres_per_degree(own[0, 1])
        for at in range(1, len(own)):
            east, north = degrees_east(own[at - 1, 0], own[at, 0]), own[at, 1] - own[at - 1, 1]
            along_m[at] = along_m[at - 1] + np.hypot(east * scale[0], north * scale[1])
        from_m = along_m[-1] * (start if hop == 0 else 0.0)
        to_m = along_m[-1] * (end if hop == len(segment) - 1 else 1.0)
        for at in range(len(own) - 1):
            if along_m[at + 1] < from_m or along_m[at] > to_m:
                continue
            piece_m = max(along_m[at + 1] - along_m[at], 1e-9)
            for at_m in (max(from_m, along_m[at]), min(to_m, along_m[at + 1])):
                share = (at_m - along_m[at]) / piece_m
                lon = own[at, 0] + share * degrees_east(own[at, 0], own[at + 1, 0])
                lon = np.rint(1e6 * degrees_east(0.0, lon)) / 1e6
                lat = np.rint(1e6 * (own[at, 1] + share * (own[at + 1, 1] - own[at, 1]))) / 1e6
                if not count or lon != line[count - 1, 0] or lat != line[count - 1, 1]:
                    line[count, 0], line[count, 1] = lon, lat
                    hop_of[count], vertex_of[count], count = hop, at, count + 1
    if count == 1:  # The path ends where it starts.
        line[1, 0], line[1, 1] = line[0, 0], line[0, 1]
        hop_of[1], vertex_of[1], count = hop_of[0], vertex_of[0], 2
    return line[:count], hop_of[1:count], vertex_of[1:count]
