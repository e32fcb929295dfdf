"""Travel times as the file that OSRM's ``--segment-speed-file`` reads."""

import numpy as np
import polars as pl

from roadmirror.arrays import Floats, Ints
from roadmirror.errors import InputError
from roadmirror.network.segments import Network

# OSRM closes a road whose speed is 0, and makes free one whose speed is not a number.
_MIN_KMH = 1
_MAX_KMH = 250


def speed_file(network: Network, travel_time_s: Floats, rows: Ints | None = None) -> bytes:
    """``from_node,to_node,km/h`` for each pair of consecutive OSM nodes, with no header.

    ``travel_time_s`` covers the whole network; ``rows`` keeps some of its segments. Where ways
    overlap, a pair is written once, with the lower speed.
    """
    nodes = network.segments["osm_nodes"]
    if not (nodes.list.len() > 1).any():
        raise InputError(
            "The network has no OSM node ids, which OSRM's speed file is made of. "
            "Make the network with `roadmirror network` and calibrate on it.",
            code="no_osm_nodes",
        )
    with np.errstate(divide="ignore"):
        speed_kmh = np.rint(3.6 * network.length_m / travel_time_s).clip(_MIN_KMH, _MAX_KMH)
    segments = pl.DataFrame({"nodes": nodes, "kmh": speed_kmh})
    path = pl.col("nodes").list
    pairs = (
        (segments if rows is None else segments[rows])
        .filter(path.len() > 1, pl.col("kmh").is_not_nan())
        .select(source=path.head(path.len() - 1), target=path.slice(1), kmh="kmh")
        .explode("source", "target")
        # An editor's unpublished nodes have negative ids, and one would make OSRM refuse the file.
        .filter(pl.col("source") >= 0, pl.col("target") >= 0)
        .group_by("source", "target", maintain_order=True)
        .agg(pl.col("kmh").min().cast(pl.Int32))
    )
    return pairs.write_csv(include_header=False).encode()
