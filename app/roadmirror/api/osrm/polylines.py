"""Google's encoded polylines, and lines with fewer points.

The libraries for these two jobs would take longer than a route's whole search.
"""

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel

_CHUNK_BITS = 5
_MORE_FOLLOWS = 1 << _CHUNK_BITS
_FIRST_CHARACTER = ord("?")
_MOST_CHUNKS = 7  # of a step of 360 degrees, in millionths
_OVERVIEW_PIXELS = 1_000  # A simplified line is true to a pixel, when drawn this wide.


def encode(points: Floats, decimals: int) -> str:
    """``points`` is ``(P, 2)``, longitude first. The format has latitude first."""
    return _characters(np.ascontiguousarray(points), 10.0**decimals).tobytes().decode("ascii")


@kernel
def _characters(points: Floats, scale: float) -> Ints:
    """The bytes of an encoded polyline, from ``(points, 2)`` longitudes and latitudes."""
    text, size = np.empty(points.size * _MOST_CHUNKS, np.uint8), 0
    before = np.zeros(2, np.int64)
    for point in points:
        for axis in (1, 0):
            rounded = int(np.copysign(np.floor(abs(point[axis] * scale) + 0.5), point[axis]))
            step, before[axis] = rounded - before[axis], rounded
            bits = ~(step << 1) if step < 0 else step << 1  # The lowest bit is the sign.
            while bits >= _MORE_FOLLOWS:
                text[size] = _FIRST_CHARACTER + _MORE_FOLLOWS + bits % _MORE_FOLLOWS
                size, bits = size + 1, bits >> _CHUNK_BITS
            text[size], size = _FIRST_CHARACTER + bits, size + 1
    return text[:size]


@kernel
def simplified(points: Floats) -> Floats:
    """The points of a line, ``(P, 2)``, that Douglas and Peucker's method keeps."""
    extent = max(np.ptp(points[:, 0]), np.ptp(points[:, 1]))
    kept, first, last = np.zeros(len(points), np.bool_), 0, len(points) - 1
    kept[first] = kept[last] = True
    while first < len(points) - 1:  # Split the run up to ``last``, or go on to the next.
        farthest, most = first, (extent / _OVERVIEW_PIXELS) ** 2
        east, north = points[last, 0] - points[first, 0], points[last, 1] - points[first, 1]
        for at in range(first + 1, last):
            x, y = points[at, 0] - points[first, 0], points[at, 1] - points[first, 1]
            along = min(max((x * east + y * north) / max(east**2 + north**2, 1e-30), 0), 1)
            away = (x - along * east) ** 2 + (y - along * north) ** 2
            farthest, most = (at, away) if away > most else (farthest, most)
        if farthest > first:
            kept[farthest], last = True, farthest
        else:
            first, last = last, last + 1
            while last < len(points) and not kept[last]:
                last += 1
    return points[kept]
