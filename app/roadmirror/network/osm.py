"""From an OpenStreetMap extract to directed segments between junctions."""

from pathlib import Path

import numpy as np
import polars as pl
import shapely

from roadmirror.arrays import Floats
from roadmirror.errors import InputError
from roadmirror.network.driving_side import side_of_country, side_of_rings
from roadmirror.network.geometry import steps_m
from roadmirror.network.osm_controls import count_controls
from roadmirror.network.osm_extract import read_extract
from roadmirror.network.restrictions import barrier_columns, turn_columns
from roadmirror.network.segments import Network

# Two junctions can be mapped on one spot, and a segment's length must be positive.
_CELL_DEG, _CELL_BITS = 0.002, 18  # So many bits number such cells round the globe.
_MIN_LENGTH_M = 0.1


def read_osm(path: Path, area: shapely.Geometry | None = None) -> Network:
    """Read the drivable roads of an extract, with the rules that hold on them.

    A segment's id is ``way:from_node:to_node``, so it is the same in every extract in which that
    piece of road is the same. With an ``area``, only the segments that touch it are kept.
    """
    extract = read_extract(path, area)
    segments = _directed(_cut_at_junctions(extract.points), extract.ways).filter("passable")
    if segments.is_empty():
        raise _no_road(path, area)
    shapes, node_steps_m = _shapes(segments)
    segments = segments.with_columns(
        *barrier_columns(segments, extract.barriers),
        *turn_columns(segments, extract.restrictions, extract.barriers),
        **shapes,
        **count_controls(segments, extract.controls, node_steps_m),
    )
    if area is not None:
        shapely.prepare(area)
        lines = shapely.from_wkb(segments["geometry"].to_numpy())
        segments = segments.filter(shapely.intersects(area, lines))
        if segments.is_empty():
            raise _no_road(path, area)
    segments = _nearby_together(segments)
    bus_roads = _by_nearest_segment(extract.bus_roads, segments)
    return _with_driving_side(Network.from_columns(segments.with_columns(bus_roads=bus_roads)))


def _nearby_together(segments: pl.DataFrame) -> pl.DataFrame:
    """Sort the segments along a Z-shaped curve through a grid of cells.

    Every array of a model has this order. Neighbours on the map then lie near each other in memory,
    which saves time wherever work follows the roads.
    """
    place = np.zeros(segments.height, np.int64)
    for bit, axis in enumerate(("lon", "lat")):
        cell = ((segments[axis].list.min().to_numpy() + 180) / _CELL_DEG).astype(np.int64)
        for level in range(_CELL_BITS):
            place |= (cell >> level & 1) << 2 * level + bit
    return segments[np.argsort(place, kind="stable")]


def _with_driving_side(network: Network) -> Network:
    """Where the roads do not show that traffic keeps left, the country may tell it."""
    if side_of_rings(network.junctions, network.length_m, network.lines):
        return network
    if side_of_country(*network.lines.points[len(network.lines.points) // 2]) == "right":
        return network
    return Network(network.segments.with_columns(driving_side=pl.lit("left")))


def _no_road(path: Path, area: shapely.Geometry | None) -> InputError:
    if area is not None:
        return InputError(
            f"{path} holds no drivable road in the area. Check that the extract covers it, and "
            "that longitude comes before latitude."
        )
    return InputError(
        f"{path} holds no drivable road. The extract must have ways tagged highway=*, "
        "and their nodes."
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


def _directed(pieces: pl.DataFrame, ways: pl.DataFrame) -> pl.DataFrame:
    """One segment for each direction of each piece."""
    forward = pieces.with_columns(direction=pl.lit("forward"))
    backward = pieces.with_columns(
        pl.col("node", "lon", "lat").list.reverse(), direction=pl.lit("backward")
    )
    nodes = pl.col("node").list
    plain_id = pl.format("{}:{}:{}", "way", nodes.first(), nodes.last())
    return (
        pl.concat([forward, backward])
        .join(ways, on=["way", "direction"], maintain_order="left")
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


def _shapes(segments: pl.DataFrame) -> tuple[dict[str, pl.Series], Floats]:
    """The segments' lengths and lines, and the metres up to each node from the one before."""
    lon, lat = (segments[axis].explode().to_numpy() for axis in ("lon", "lat"))
    owner = np.repeat(np.arange(segments.height), segments["node"].list.len().to_numpy())
    node_steps_m = steps_m(np.column_stack([lon, lat]), owner)
    length_m = np.bincount(owner, node_steps_m)
    lines = shapely.linestrings(lon, lat, indices=owner)
    return {
        "length_m": pl.Series(np.maximum(length_m.round(2), _MIN_LENGTH_M)),
        "geometry": pl.Series(shapely.to_wkb(np.asarray(lines)).tolist(), dtype=pl.Binary),
    }, node_steps_m


def _by_nearest_segment(lines: list[shapely.LineString], segments: pl.DataFrame) -> pl.Series:
    """The lines as WKT, each in the row of the segment that is nearest to its middle."""
    column = pl.Series(dtype=pl.String).clear(segments.height)
    if not lines:
        return column
    index = shapely.STRtree(shapely.from_wkb(segments["geometry"].to_numpy()))
    nearest = index.nearest(shapely.centroid(lines))
    rows, group = np.unique(nearest, return_inverse=True)
    order = np.argsort(group, kind="stable")
    joined = shapely.multilinestrings(np.array(lines)[order], indices=group[order])
    return column.scatter(rows, np.asarray(shapely.to_wkt(joined, rounding_precision=7)).tolist())
