"""From a point on the map to the roads beside it."""

from dataclasses import dataclass

import numpy as np
import shapely

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.errors import InputError
from roadmirror.network.segments import Network

MAX_DISTANCE_M = 500.0

# Roads this much farther than the nearest also count: its other direction, above all.
_AS_NEAR_M = 1.0
_METRES_PER_DEGREE = 111_250.0

Point = tuple[float, float]  # lon, lat


@dataclass(frozen=True, eq=False)
class Nearby:
    """The segments within reach of a point, and where on each the point falls."""

    segment: Ints
    share: Floats  # 0 at the segment's start, 1 at its end
    distance_m: Floats

    def __len__(self) -> int:
        return len(self.segment)

    def __getitem__(self, kept: Bools) -> "Nearby":
        return Nearby(self.segment[kept], self.share[kept], self.distance_m[kept])

    def nearest(self) -> "Nearby":
        return self[self.distance_m <= self.distance_m.min(initial=np.inf) + _AS_NEAR_M]


def has_lines(network: Network) -> bool:
    return bool((network.bounds[:, 2:] > network.bounds[:, :2]).any())


def roads_near(network: Network, point: Point, label: str) -> Nearby:
    """The lines within ``MAX_DISTANCE_M`` of a point, which an error calls ``label``."""
    found = _search(network, point)
    if len(found):
        return found
    lon, lat = point
    swapped = abs(lon) <= 90 and len(_search(network, (lat, lon))) > 0
    remedy = "Give longitude first, then latitude." if swapped else "Choose a point on a road."
    raise InputError(
        f"{label} [{lon}, {lat}] is more than {MAX_DISTANCE_M:.0f} m from any road. {remedy}",
        "far_from_road",
    )


def course(network: Network, segment: Ints, start: Floats, end: Floats) -> list[list[float]] | None:
    """The line driven over those shares of those segments, or None if one has no line."""
    lines = shapely.from_wkb(network.segments["geometry"].gather(segment).to_numpy())
    if not _are_lines(lines).all():
        return None
    parts = []
    for line, first, last in zip(lines, start, end, strict=True):
        points = shapely.get_coordinates(line)
        steps_m = np.linalg.norm(np.diff(points, axis=0) * metres_per_degree(points[0, 1]), axis=1)
        shares = np.r_[0, steps_m.cumsum()] / max(steps_m.sum(), 1e-9)
        wanted = np.r_[first, shares[(shares > first) & (shares < last)], last]
        parts.append(np.column_stack([np.interp(wanted, shares, axis) for axis in points.T]))
    points = np.vstack(parts).round(6)
    moved = np.r_[True, np.diff(points[:-1], axis=0).any(axis=1), True]
    return [[lon, lat] for lon, lat in points[moved].tolist()]


def metres_per_degree(lat: float) -> Floats:
    return np.multiply(_METRES_PER_DEGREE, [max(np.cos(np.radians(lat)), 1e-6), 1.0])


def _are_lines(geometries: np.ndarray) -> Bools:
    return np.asarray(shapely.get_type_id(geometries) == shapely.GeometryType.LINESTRING)


def _search(network: Network, point: Point) -> Nearby:
    """One pass over the bounding boxes takes milliseconds, and no index needs to be kept."""
    scale = metres_per_degree(point[1])
    (west, south), (east, north) = point - MAX_DISTANCE_M / scale, point + MAX_DISTANCE_M / scale
    boxes = network.bounds.T
    segment = np.flatnonzero(
        (boxes[0] <= east) & (boxes[1] <= north) & (boxes[2] >= west) & (boxes[3] >= south)
    )
    geometries = shapely.from_wkb(network.segments["geometry"].gather(segment).to_numpy())
    is_line = _are_lines(geometries)
    lines_m = shapely.transform(geometries[is_line], lambda lon_lat: (lon_lat - point) * scale)
    here = shapely.Point(0, 0)
    along_m = shapely.line_locate_point(lines_m, here)
    share = along_m / np.maximum(shapely.length(lines_m), 1e-9)
    found = Nearby(segment[is_line], share, shapely.distance(lines_m, here))
    return found[found.distance_m <= MAX_DISTANCE_M]
