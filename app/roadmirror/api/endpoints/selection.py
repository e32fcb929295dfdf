"""The segments that a request's ``ids`` and ``bbox`` choose."""

import re
from urllib.parse import unquote, unquote_plus

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.errors import InputError, NotFoundError
from roadmirror.network.segments import Network

_SEPARATORS = (",", "%2[cC]")


def row_of(network: Network, segment_id: str) -> int:
    (row,) = network.rows([segment_id])
    if row < 0:
        raise NotFoundError(
            f"The network has no segment {segment_id!r}. GET /v1/network lists the segments.",
            "unknown_segment",
        )
    return int(row)


def raw_ids(query: bytes) -> tuple[str, ...]:
    """The values of ``ids`` as they were sent: decoding would lose what a ``+`` or comma was."""
    pairs = (pair.partition("=") for pair in query.decode(errors="replace").split("&"))
    return tuple(value for name, _, value in pairs if unquote(name) == "ids")


def select(network: Network, ids: tuple[str, ...], bbox: str | None) -> Ints:
    """The rows of the raw ``ids`` in the order asked, or all rows, kept if in the box."""
    asked = dict.fromkeys(row for value in ids for row in _rows_named(network, value, _SEPARATORS))
    rows = np.array(list(asked)) if ids else np.arange(len(network))
    return rows if bbox is None else _within(network, rows, bbox)


def _rows_named(network: Network, value: str, separators: tuple[str, ...]) -> list[int]:
    """Read a value as one id if the network has it, and otherwise as a list.

    In a query ``+`` stands for a space, but ids such as ``110+04585`` get typed as they are.
    """
    for row in network.rows([unquote_plus(value), unquote(value)]):
        if row >= 0:
            return [row]
    if not separators:
        return [row_of(network, unquote(value))]
    parts = re.split(separators[0], value)
    return [row for part in parts for row in _rows_named(network, part, separators[1:])]


def _within(network: Network, rows: Ints, bbox: str) -> Ints:
    try:
        west, south, east, north = map(float, bbox.split(","))
    except ValueError:
        west = south = east = north = np.nan
    if not (-90 <= south <= north <= 90 and -180 <= west <= 180 and -180 <= east <= 180):
        raise InputError(
            f"bbox takes west,south,east,north in degrees, as in 10,56.1,10.3,56.2, not {bbox!r}.",
            "bad_bbox",
        )
    if network.area is None:
        raise InputError("The network has no geometry, so bbox cannot be used.", "no_geometry")
    left, bottom, right, top = network.bounds[rows].T
    # As in GeoJSON, a box whose west lies east of its east spans the antimeridian.
    either = np.logical_and if west <= east else np.logical_or
    inside: Ints = rows[either(right >= west, left <= east) & (top >= south) & (bottom <= north)]
    return inside
