"""From a point on the map to the roads beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel, subroutine
from roadmirror.errors import InputError
from roadmirror.matching.road_index import Pieces, RoadIndex, can_match, pieces_near, rows_near
from roadmirror.network.derived import part_of
from roadmirror.network.geometry import bearing_deg, turn_deg
from roadmirror.network.projection import Projection, project
from roadmirror.network.segments import Network

MAX_DISTANCE_M = 500.0

# Roads this much farther than the nearest also count: its other direction, above all.
_AS_NEAR_M = 1.0
_AT_THE_END_M = 0.2  # A point this near to a junction is on it.
_FIRST_REACH_M = 30.0  # The circle around a point grows from this until it holds a road.
# A moving vehicle is on a road that runs its way, if one is at most this much farther away.
_HEADING_SLACK_M = 25.0
_HEADING_RANGES_DEG = (45.0, 90.0)  # how far that road may be off the heading, tried in turn
_ANY_BEARING = (0.0, 180.0)
_ALL_USABLE = np.empty(0, np.bool_)
_FARTHEST_M = 4e9  # No two places of the index's projection lie this far apart.

Point = tuple[float, float]  # lon, lat


class Stop(NamedTuple):
    """A point to start, call or end at, and which roads may stand for it."""

    point: Point
    label: str  # what an error calls it
    radius_m: float = MAX_DISTANCE_M
    bearing_deg: tuple[float, float] = _ANY_BEARING  # a road's direction, and how far off it may be
    heading_deg: float | None = None  # a direction that is preferred among the nearest roads


@dataclass(frozen=True, eq=False)
class Nearby:
    """The segments nearest to a point, and where on each the point falls."""

    segment: Ints  # (K,), int32
    share: Floats  # (K,): 0 at the segment's start, 1 at its end

    def __len__(self) -> int:
        return len(self.segment)


# The columns of a stop as the kernels take it. The last is how far a road may be off the bearing.
_LON, _LAT, _RADIUS_M, _BEARING_DEG, _RANGE_DEG = range(5)


class _Found(NamedTuple):
    """The roads near several stops, end to end. Those of stop k start at row ``first[k]``."""

    first: Ints
    segment: Ints
    share: Floats
    distance_m: Floats


def has_lines(network: Network) -> bool:
    """Whether a point can be placed on any of its roads."""
    return can_match(network)


def roads_near(network: Network, stop: Stop, usable: Bools | None = None) -> Nearby:
    """The roads nearest to a stop. One that has none is refused.

    With ``usable``, an ``(N,)`` mask, only those roads count, and the answer may be empty.
    """
    return roads_near_each(network, [stop], usable)[0]


def roads_near_each(
    network: Network, stops: Sequence[Stop], usable: Bools | None = None
) -> list[Nearby]:
    """The same for many stops, which is quicker than one at a time."""
    found = _find(network, stops, usable)
    first, distances_m, roads = found.first.tolist(), found.distance_m.tolist(), []
    for stop, (start, end) in zip(stops, pairwise(first), strict=True):
        if usable is None and (start == end or distances_m[start] > MAX_DISTANCE_M):
            _refuse_if_wrong(network, stop, found=start < end)
        ahead = None
        if stop.heading_deg is not None and start < end:
            nearest_m = min(distances_m[start:end])
            ahead = _roads_ahead(network, stop, stop.heading_deg, nearest_m, usable)
        roads.append(ahead or Nearby(found.segment[start:end], found.share[start:end]))
    return roads


def _roads_ahead(
    network: Network, stop: Stop, heading_deg: float, nearest_m: float, usable: Bools | None
) -> Nearby | None:
    """The roads that run a moving vehicle's way, if any lies about as near as the nearest."""
    radius_m = min(nearest_m + _HEADING_SLACK_M, stop.radius_m)
    for range_deg in _HEADING_RANGES_DEG:
        moving = stop._replace(radius_m=radius_m, bearing_deg=(heading_deg, range_deg))
        found = _find(network, [moving], usable)
        if len(found.segment):
            return _leaving(found.segment, found.share)
    return None


def _leaving(segment: Ints, share: Floats) -> Nearby:
    """On a junction, keep the roads that leave it. From the others a search may turn any way."""
    kept = share < 1 if (share < 1).any() else slice(None)
    return Nearby(segment[kept], share[kept])


def roads_by_distance(network: Network, stop: Stop, count: int) -> Nearby:
    """The ``count`` nearest lines within the stop's radius, or all of those, nearest first."""
    roads_near(network, stop)  # refuses a point that has none
    _, segment, share, distance_m = _find(network, [stop], count=count)
    order = np.argsort(distance_m, kind="stable")[:count]
    return Nearby(segment[order], share[order])


def _find(
    network: Network, stops: Sequence[Stop], usable: Bools | None = None, count: int = 1
) -> _Found:
    """What ``_nearest`` finds for each stop, in the index that matching uses too."""
    index, among = part_of(network, RoadIndex), _ALL_USABLE if usable is None else usable
    wanted = np.array([(*stop.point, stop.radius_m, *stop.bearing_deg) for stop in stops], float)
    roads = index.projection, index.pieces, index.turns.length_m
    return _Found(*_nearest_to_each(*roads, wanted.reshape(-1, _RANGE_DEG + 1), among, count))


def _refuse_if_wrong(network: Network, stop: Stop, *, found: bool) -> None:
    """A road that was found far away will do, unless the point's numbers are swapped."""
    lon, lat = stop.point
    name, far = f"{stop.label} [{lon}, {lat}]", "far_from_road"
    as_given, swapped = np.diff(_find(network, [Stop((lon, lat), ""), Stop((lat, lon), "")]).first)
    if swapped and not as_given:
        cause = f"{name} is more than {MAX_DISTANCE_M:.0f} m from any road."
        raise InputError(f"{cause} Give longitude first, then latitude.", far)
    if abs(lat) > 90:
        raise InputError(f"{name} has a latitude beyond 90. Give longitude first, then latitude.")
    if not found:
        road = "road" if stop.bearing_deg == _ANY_BEARING else "road with that bearing"
        where = f"is more than {stop.radius_m:g} m from any" if stop.radius_m < np.inf else "has no"
        raise InputError(f"{name} {where} {road}. Choose a point on a {road}.", far)


@kernel
def _nearest_to_each(
    flat: Projection, pieces: Pieces, length_m: Floats, stops: Floats, usable: Bools, count: int
) -> tuple[Ints, Ints, Floats, Floats]:
    """The columns of ``_Found``. ``length_m`` has the length of each segment's line."""
    first, kept = np.zeros(len(stops) + 1, np.int64), [(0, 0.0, 0.0)][:0]
    for at, stop in enumerate(stops):
        if abs(stop[_LAT]) <= 90:
            place_m = project(flat, stop[_LON], stop[_LAT])
            kept += _nearest(pieces, place_m, stop, usable, count)
        first[at + 1] = len(kept)
    segments = np.empty(len(kept), np.int32)
    shares, distances_m = np.empty(len(kept)), np.empty(len(kept))
    for at, (segment, distance_m, foot_m) in enumerate(kept):
        is_at_end = foot_m > length_m[segment] - _AT_THE_END_M
        share = 1.0 if is_at_end else foot_m / length_m[segment]
        segments[at], distances_m[at] = segment, distance_m
        shares[at] = share if foot_m >= _AT_THE_END_M else 0.0
    return first, segments, shares, distances_m


@subroutine
def _nearest(
    pieces: Pieces, place_m: tuple[float, float], stop: Floats, usable: Bools, count: int
) -> list[tuple[int, float, float]]:
    """The segments near a stop, each with its distance and the metres up to the stop's foot on it.

    They are those as near as the nearest, in the order of their rows. If ``count`` is over 1, they
    are all those in a circle that holds at least that many. An empty ``usable`` stands for all.
    """
    reach_m, radius_m = _FIRST_REACH_M, min(stop[_RADIUS_M], _FARTHEST_M)
    while True:
        found, least_m = _within(pieces, place_m, stop, min(reach_m, radius_m), usable), np.inf
        for _, distance_m, _ in found:
            least_m = min(least_m, distance_m)
        if count == 1:
            found = [each for each in found if each[1] <= least_m + _AS_NEAR_M]
        kept = _nearest_of_each_segment(found)
        if (len(kept) >= count and least_m < reach_m - _AS_NEAR_M) or reach_m >= radius_m:
            return kept
        reach_m *= 3


@subroutine
def _within(
    pieces: Pieces, place_m: tuple[float, float], stop: Floats, reach_m: float, usable: Bools
) -> list[tuple[int, float, float]]:
    """For each piece within reach: its segment, its distance, and the metres up to the foot."""
    found = [(0, 0.0, 0.0)][:0]  # an empty list, of a type that Numba can tell
    for row in rows_near(pieces, place_m[1], reach_m):
        for piece in pieces_near(pieces, row, place_m[0], reach_m):
            x, y = place_m[0] - pieces.start[piece, 0], place_m[1] - pieces.start[piece, 1]
            dx, dy = pieces.direction[piece, 0], pieces.direction[piece, 1]
            along_m = min(max(x * dx + y * dy, 0.0), pieces.length_m[piece])
            away_m = np.sqrt((x - along_m * dx) ** 2 + (y - along_m * dy) ** 2)
            segment = int(pieces.segment[piece])
            is_usable = not len(usable) or usable[segment]
            if away_m <= reach_m and is_usable and _runs_as_wanted(dx, dy, stop):
                found.append((segment, away_m, pieces.offset_m[piece] + along_m))
    return found


@subroutine
def _nearest_of_each_segment(
    found: list[tuple[int, float, float]],
) -> list[tuple[int, float, float]]:
    """Of the pieces from ``_within``, each segment's nearest, in the order of the segments."""
    segments = np.array([each[0] for each in found], np.int64)
    kept = found[:0]
    for at in np.argsort(segments):
        if not kept or kept[-1][0] != segments[at]:
            kept.append(found[at])
        elif found[at] < kept[-1]:
            kept[-1] = found[at]
    return kept


@borrowing
def _runs_as_wanted(east: float, north: float, stop: Floats) -> bool:
    """Whether a road that runs this way lies within the range of bearings that a stop allows."""
    if stop[_RANGE_DEG] >= 180:
        return True
    off_deg = turn_deg(stop[_BEARING_DEG], bearing_deg(east, north))
    return bool(abs(off_deg) <= stop[_RANGE_DEG] + 0.5)  # Bearings are given in whole degrees.
