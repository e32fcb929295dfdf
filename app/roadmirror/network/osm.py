"""From an OpenStreetMap extract to directed segments between junctions."""

from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import osmium
import polars as pl
import pyproj
import shapely

from roadmirror.errors import InputError
from roadmirror.network import osm_tags
from roadmirror.network.segments import Network

# Two junctions can be mapped on one spot, and a segment's length must be positive.
_MIN_LENGTH_M = 0.1
_WAY_SCHEMA = {
    "way": pl.Int64,
    "name": pl.String,
    "road_class": pl.String,
    "forward_kmh": pl.Float64,  # null where that direction is closed
    "backward_kmh": pl.Float64,
}


def read_osm(path: Path) -> Network:
    """Read the drivable roads of a ``.osm.pbf`` or ``.osm`` file, the latter also compressed.

    A segment's id is ``way:from_node:to_node``, so it is the same in every extract in which that
    piece of road is the same.
    """
    try:
        ways, points = _read_ways(path)
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InputError(
            f"Cannot read {path} as OpenStreetMap data: {error}. "
            "Give a complete .osm.pbf, .osm, .osm.gz or .osm.bz2 file."
        ) from error
    pieces = _cut_at_junctions(points)
    if pieces.is_empty():
        raise InputError(
            f"{path} holds no drivable road. The extract must have ways tagged highway=*, "
            "and their nodes."
        )
    return Network.from_columns(_directed(pieces.join(ways, on="way")))


def _read_ways(path: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The drivable ways, and their nodes in order, with NaN for a node outside the extract."""
    ways: dict[int, tuple[object, ...]] = {}
    way_ids, node_ids, lons, lats = array("q"), array("q"), array("d"), array("d")
    for way in _located_ways(path):
        tags = dict(way.tags)
        speeds = {d: osm_tags.speed_limit_kmh(tags, d) for d in osm_tags.directions(tags)}
        if not speeds or way.id in ways:  # Joined extracts repeat the ways that they share.
            continue
        name = tags.get("name") or tags.get("ref")
        ways[way.id] = way.id, name, tags["highway"], speeds.get("forward"), speeds.get("backward")
        for node in way.nodes:
            location = node.location
            way_ids.append(way.id)
            node_ids.append(node.ref)
            lons.append(location.lon if location.valid() else np.nan)
            lats.append(location.lat if location.valid() else np.nan)
    columns = {"way": way_ids, "node": node_ids, "lon": lons, "lat": lats}
    points = pl.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    if (points["node"] < 0).any():
        points = points.update(_new_nodes(path), on="node")
    return pl.DataFrame(list(ways.values()), _WAY_SCHEMA, orient="row"), points


def _located_ways(path: Path) -> Iterator[osmium.osm.Way]:
    """Nodes are read in a pass of their own, because Overpass writes them after the ways."""
    locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
    locations.ignore_errors()
    with osmium.io.Reader(path, osmium.osm.NODE) as nodes:
        osmium.apply(nodes, locations)
    ways = osmium.FileProcessor(path, osmium.osm.WAY)
    for way in ways.with_filter(osmium.filter.KeyFilter("highway")).with_filter(locations):
        assert isinstance(way, osmium.osm.Way)
        yield way


def _new_nodes(path: Path) -> pl.DataFrame:
    """The nodes drawn in an editor: their ids are negative, which osmium's index cannot hold."""
    rows = [
        (node.id, node.lon, node.lat)
        for node in osmium.FileProcessor(path, osmium.osm.NODE)
        if isinstance(node, osmium.osm.Node) and node.id < 0 and node.location.valid()
    ]
    return pl.DataFrame(
        rows, {"node": pl.Int64, "lon": pl.Float64, "lat": pl.Float64}, orient="row"
    )


def _cut_at_junctions(points: pl.DataFrame) -> pl.DataFrame:
    """Cut ways wherever they meet, cross themselves or leave the extract."""
    node, way = pl.col("node"), pl.col("way")
    points = (
        points.filter(node.ne_missing(node.shift()) | way.ne_missing(way.shift()))
        .with_columns(run=pl.struct(way, inside=pl.col("lon").is_not_nan()).rle_id())
        .filter(pl.col("lon").is_not_nan(), pl.len().over("run") > 1)
    )
    run = pl.col("run")
    is_inner = run.eq_missing(run.shift()) & run.eq_missing(run.shift(-1))
    # A junction inside a way is listed twice: it ends one piece and starts the next.
    copies = points.select(1 + (is_inner & node.is_duplicated())).to_series().to_numpy()
    points = points[np.repeat(np.arange(points.height), copies)]
    starts = run.ne_missing(run.shift()) | node.eq_missing(node.shift())
    points = points.with_columns(piece=starts.cum_sum() - 1)
    return points.group_by("piece", maintain_order=True).agg(way.first(), "node", "lon", "lat")


def _directed(pieces: pl.DataFrame) -> pl.DataFrame:
    """One segment for each open direction of each piece."""
    forward = pieces.with_columns(free_flow_kmh="forward_kmh")
    backward = pieces.with_columns(
        pl.col("node", "lon", "lat").list.reverse(), free_flow_kmh="backward_kmh"
    )
    nodes = pl.col("node").list
    plain_id = pl.format("{}:{}:{}", "way", nodes.first(), nodes.last())
    segments = (
        pl.concat([forward, backward])
        .drop_nulls("free_flow_kmh")
        .sort("way", "piece", maintain_order=True)
        .with_columns(
            # A loop joins the same junctions twice; its second node tells the two apart.
            segment_id=pl.when(plain_id.is_duplicated())
            .then(pl.format("{}:{}", plain_id, nodes.get(1)))
            .otherwise(plain_id),
            from_node=nodes.first(),
            to_node=nodes.last(),
            osm_nodes="node",
        )
        .unique("segment_id", keep="first", maintain_order=True)
    )
    return segments.with_columns(**_shapes(segments))


def _shapes(segments: pl.DataFrame) -> dict[str, pl.Series]:
    lon, lat = (segments[axis].explode().to_numpy() for axis in ("lon", "lat"))
    owner = np.repeat(np.arange(segments.height), segments["node"].list.len().to_numpy())
    steps_m = pyproj.Geod(ellps="WGS84").inv(lon[:-1], lat[:-1], lon[1:], lat[1:])[2]
    length_m = np.bincount(owner[1:], np.where(owner[1:] == owner[:-1], steps_m, 0.0))
    lines = shapely.linestrings(lon, lat, indices=owner)
    return {
        "length_m": pl.Series(np.maximum(length_m.round(2), _MIN_LENGTH_M)),
        "geometry": pl.Series(shapely.to_wkb(np.asarray(lines)).tolist(), dtype=pl.Binary),
    }
