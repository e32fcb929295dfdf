"""A flat map in metres around a network: the oblique stereographic projection of WGS 84.

It gives what PROJ's ``stere`` does, by the formulas of Snyder's *Map Projections: A Working Manual*
(1987). Unlike PROJ it can be called from kernels, and a thread needs no copy of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from roadmirror.arrays import Floats
from roadmirror.compiled import borrowing, kernel

_EQUATOR_RADIUS_M, _ECCENTRICITY = 6_378_137.0, 0.0818191908426215
_FARTHEST_M = 1e9  # The antipode lies at infinity, and is just another place with no roads.
_HIGHEST_LAT = 89.999


class Projection(NamedTuple):
    """The map's centre, with the sine and cosine of its conformal latitude."""

    lon: float
    sine: float
    cosine: float
    diameter_m: float  # of the sphere on which the scale at the centre is true

    @classmethod
    def around(cls, lon: float, lat: float) -> "Projection":
        return cls(float(lon), *_centre(float(lat)))

    def to_metres(self, lon_lat: Floats) -> NDArray[np.float64]:
        """Metres east and north, ``(F, 2)``, for degrees of longitude and latitude, ``(F, 2)``."""
        return _project_each(self, np.array(lon_lat, np.float64, order="C"))


@borrowing
def project(flat: Projection, lon: float, lat: float) -> tuple[float, float]:
    """A point's metres east and north of the centre."""
    (sine, cosine), east = _conformal(lat), math.radians(lon - flat.lon)
    along = cosine * math.cos(east)
    nearness = 1 + flat.sine * sine + flat.cosine * along  # 2 at the centre, and 0 at the antipode
    if nearness < 1e-12:
        return _FARTHEST_M, _FARTHEST_M
    scale_m = flat.diameter_m / nearness
    east_m, north_m = cosine * math.sin(east), flat.cosine * sine - flat.sine * along
    return _bounded(scale_m * east_m), _bounded(scale_m * north_m)


@kernel
def _project_each(flat: Projection, lon_lat: NDArray[np.float64]) -> NDArray[np.float64]:
    metres = np.empty_like(lon_lat)
    for at in range(len(metres)):
        metres[at, 0], metres[at, 1] = project(flat, lon_lat[at, 0], lon_lat[at, 1])
    return metres


@kernel
def _centre(lat: float) -> tuple[float, float, float]:
    """The last three fields of a ``Projection``."""
    (sine, cosine), angle = _conformal(lat), math.radians(_off_the_poles(lat))
    parallel_m = _EQUATOR_RADIUS_M * math.cos(angle)
    parallel_m /= math.sqrt(1 - (_ECCENTRICITY * math.sin(angle)) ** 2)
    return sine, cosine, 2 * parallel_m / cosine


@borrowing
def _conformal(lat: float) -> tuple[float, float]:
    """The sine and cosine of the latitude on a sphere that keeps the ellipsoid's angles."""
    sine = math.sin(math.radians(_off_the_poles(lat)))
    flattened = ((1 - _ECCENTRICITY * sine) / (1 + _ECCENTRICITY * sine)) ** _ECCENTRICITY
    square = (1 + sine) / (1 - sine) * flattened  # of the tangent of 45 degrees plus half of it
    return (square - 1) / (square + 1), 2 * math.sqrt(square) / (square + 1)


@borrowing
def _off_the_poles(lat: float) -> float:
    return min(max(lat, -_HIGHEST_LAT), _HIGHEST_LAT)


@borrowing
def _bounded(metres: float) -> float:
    return min(max(metres, -_FARTHEST_M), _FARTHEST_M)
