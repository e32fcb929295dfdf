"""The groups of segments that lend each other evidence, and where each segment lies."""

from typing import NamedTuple

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.network.adjacency import positions_m
from roadmirror.network.segments import Network

_BLOCK_M, _DISTRICT_M = 400, 1500
_MOTORWAY_KMH = 80


class Areas(NamedTuple):
    """A group's number for each segment. No group mixes motorways with streets."""

    city: Ints
    road_class: Ints
    district: Ints
    block: Ints
    motorway: Bools
    position_m: Floats  # (N, 2): east and north of the middle of the city

    @classmethod
    def of(cls, network: Network) -> "Areas":
        name = pl.col("road_class").fill_null("")
        fast = pl.col("free_flow_kmh").fill_null(0) >= _MOTORWAY_KMH
        table = network.segments.select(
            motorway=name.str.starts_with("motorway") | fast, road_class=name.rank("dense")
        )
        motorway, position_m = table["motorway"].to_numpy(), _on_a_plane(positions_m(network))

        def numbered(keys: np.ndarray) -> Ints:
            keys = 2 * keys.astype(np.int64) + motorway
            return np.unique(keys, return_inverse=True)[1].astype(np.int32)

        return cls(
            motorway.astype(np.int32),
            numbered(table["road_class"].to_numpy()),
            numbered(position_m // _DISTRICT_M @ [1 << 20, 1]),
            numbered(position_m // _BLOCK_M @ [1 << 20, 1]),
            motorway,
            position_m,
        )


def _on_a_plane(points: Floats) -> Floats:
    """Segments without a geometry lie near the earth's centre. They keep their line, as if they
    were a hundred metres long.
    """
    placed = np.linalg.norm(points, axis=1) > 6e6
    plane = points[:, :2] * 100
    if placed.any():
        middle = np.median(points[placed], axis=0)
        east = np.array([-middle[1], middle[0] + 1e-3, 0])
        axes = np.array([east, np.cross(middle, east)])
        plane[placed] = (points[placed] - middle) @ (axes.T / np.linalg.norm(axes, axis=1))
    return plane.astype(np.float32)
