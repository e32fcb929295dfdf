"""Simulated fixes in bulk: vehicles on random walks through a network."""

import numpy as np
import polars as pl
import shapely

from roadmirror.matching.road_index import RoadIndex
from roadmirror.network.segments import Network

_START_MS = 1_709_539_200_000
_NOISE_DEG = 7e-5  # about 8 m north to south
_SEGMENTS_A_TRIP = 200


def random_walks(network: Network, fixes: int, seed: int = 0) -> pl.DataFrame:
    """About ``fixes`` rows, by time: one on each segment of each trip, at 30 km/h."""
    random, graph = np.random.default_rng(seed), RoadIndex(network).turns
    lines, vehicles = network.geometries(), max(fixes // _SEGMENTS_A_TRIP, 1)
    middles = shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.5, normalized=True))
    segment, time_s = random.integers(len(network), size=vehicles), np.zeros(vehicles)
    steps = []
    for _ in range(_SEGMENTS_A_TRIP):
        lon, lat = (middles[segment] + random.normal(0, _NOISE_DEG, (vehicles, 2))).T
        time_ms = _START_MS + (1000 * time_s).astype(np.int64)
        steps.append(
            pl.DataFrame({"time_ms": time_ms, "lat": lat, "lon": lon}).with_row_index("vehicle")
        )
        # The cheaper of two random turns, so that U-turns are rare.
        turns = random.integers(
            graph.first_turn[segment], graph.first_turn[segment + 1], (2, vehicles)
        )
        straightest = np.choose(graph.turn["cost"][turns].argmin(axis=0), turns)
        following = graph.turn["segment"][straightest]
        time_s += (graph.length_m[segment] + graph.length_m[following]) / 2 / (30 / 3.6)
        segment = following
    return pl.concat(steps).cast({"vehicle": pl.Int64}).sort("time_ms")
