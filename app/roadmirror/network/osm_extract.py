"""What an OpenStreetMap file holds about driving: roads, controls, barriers and turn rules."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import osmium
import polars as pl
import shapely

from roadmirror.errors import InputError
from roadmirror.network import osm_conditions, osm_speeds, osm_tags
from roadmirror.network.osm_controls import CONTROL_KEYS, CONTROL_SCHEMA, controls_of
from roadmirror.network.overpass import plain_xml

OsmFile: TypeAlias = osmium.io.File | osmium.io.FileBuffer

_WAY_SCHEMA = {
    "way": pl.Int64,
    "name": pl.String,
    "direction": pl.String,
    "road_class": pl.String,
    "surface": pl.String,
    "lanes": pl.Int16,
    "tunnel": pl.Boolean,
    "free_flow_kmh": pl.Float64,
    "preference": pl.Float64,
    "passable": pl.Boolean,
    "timed_access": pl.String,
}
_MARGIN_DEG = 0.03  # so that the segments across the edge of an area reach their junctions
_BARRIER_KEYS = (
    "barrier",
    *osm_tags.ACCESS_KEYS,
    *(f"{key}:conditional" for key in osm_tags.ACCESS_KEYS),
)


class Restriction(NamedTuple):
    """A turn restriction. It leads over either a node or some ways."""

    rule: osm_tags.TurnRule
    from_ways: list[int]
    via_node: int | None
    via_ways: list[int]
    to_ways: list[int]
    schedule: str | None  # that of the turns which it forbids, or None for all hours


@dataclass(frozen=True, eq=False)
class Extract:
    ways: pl.DataFrame  # a row for each direction of each public road
    points: pl.DataFrame  # their nodes in order: way, node, lon, lat; NaN outside the extract
    bus_roads: list[shapely.LineString]
    barriers: dict[int, str | None]  # the schedule of each node, or None if it always stops cars
    controls: pl.DataFrame  # in ``CONTROL_SCHEMA``
    restrictions: list[Restriction]


class _Box:
    """An area's bounds with a margin. As one of osmium's filters, it drops the nodes outside."""

    def __init__(self, area: shapely.Geometry) -> None:
        margin = np.array([-1, -1, 1, 1]) * _MARGIN_DEG
        self._west, self._south, self._east, self._north = (shapely.bounds(area) + margin).tolist()

    def holds(self, location: osmium.osm.Location) -> bool:
        return bool(
            self._west <= location.lon_without_check() <= self._east
            and self._south <= location.lat_without_check() <= self._north
        )

    def node(self, node: osmium.osm.Node) -> bool:
        return not self.holds(node.location)


def read_extract(path: Path, area: shapely.Geometry | None = None) -> Extract:
    """With an ``area``, only what lies around it is held in memory."""
    box = None if area is None else _Box(area)
    try:
        file = _open(path)
        ways, points, bus_roads = _read_ways(file, box)
        known = set(ways["way"])
        rules = [rule for rule in _restrictions(file) if not known.isdisjoint(rule.from_ways)]
        return Extract(ways, points, bus_roads, *_tagged_nodes(file, box), rules)
    except (OSError, RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InputError(
            f"Cannot read {path} as OpenStreetMap data: {error}. "
            "Give a complete .osm.pbf, .osm, .osm.gz or .osm.bz2 file, or Overpass's answer."
        ) from error


def _open(path: Path) -> OsmFile:
    """Tell the format from the content, since a download from Overpass has no file ending."""
    with path.open("rb") as file:
        head = file.read(1024)
    if xml := plain_xml(path, head):
        return osmium.io.FileBuffer(xml, "osm")
    if b"OSMHeader" in head[:20]:
        return osmium.io.File(str(path), "pbf")
    return osmium.io.File(str(path), "osm" if b"<osm " in head else "")


def _read_ways(
    file: OsmFile, box: _Box | None
) -> tuple[pl.DataFrame, pl.DataFrame, list[shapely.LineString]]:
    """The ``ways``, ``points`` and ``bus_roads`` of an ``Extract``."""
    ways: list[tuple[object, ...]] = []
    seen, bus_roads = set(), []
    way_ids, node_ids, lons, lats = array("q"), array("q"), array("d"), array("d")
    for way in _located_ways(file, box):
        if way.id in seen:  # Joined extracts repeat the ways that they share.
            continue
        tags = dict(way.tags)
        name = tags.pop("name", None) or tags.get("ref")
        if not (directions := _directions(tuple(tags.items()))):
            if osm_tags.is_bus_road(tags):
                line = [(node.lon, node.lat) for node in way.nodes if node.location.valid()]
                bus_roads += [shapely.LineString(line)] if len(line) > 1 else []
            continue
        seen.add(way.id)
        ways += [(way.id, name, *columns) for columns in directions]
        for node in way.nodes:
            location = node.location
            way_ids.append(way.id)
            node_ids.append(node.ref)
            lons.append(location.lon if location.valid() else np.nan)
            lats.append(location.lat if location.valid() else np.nan)
    columns = {"way": way_ids, "node": node_ids, "lon": lons, "lat": lats}
    points = pl.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    if (points["node"] < 0).any():
        points = points.update(_new_nodes(file), on="node")
    return pl.DataFrame(ways, _WAY_SCHEMA, orient="row"), points, bus_roads


@lru_cache(maxsize=4096)
def _directions(pairs: tuple[tuple[str, str], ...]) -> tuple[tuple[object, ...], ...]:
    """Describe each direction that cars may drive. Many ways have the same tags but for a name."""
    tags = dict(pairs)
    timed = osm_conditions.timed_way(tags)
    directions = osm_tags.directions(timed.tags)
    two_way = len(directions if timed.tags is tags else osm_tags.oneway(tags)) == 2
    return tuple(_describe(tags, timed, one, two_way) for one in directions)


def _describe(
    tags: osm_tags.Tags,
    timed: osm_conditions.TimedWay,
    direction: osm_tags.Direction,
    two_way: bool,
) -> tuple[object, ...]:
    """The columns of ``_WAY_SCHEMA`` after the first two, for one direction of a way."""
    local_only = osm_tags.is_local_only(timed.tags, direction)
    return (
        direction,
        tags["highway"],
        tags.get("surface"),
        osm_tags.lanes(tags, direction),
        osm_tags.is_tunnel(tags) or None,
        osm_speeds.free_flow_kmh(tags, direction),
        osm_speeds.preference(tags, direction, two_way=two_way, local_only=local_only),
        osm_tags.is_passable(timed.tags, direction),
        timed.timed_access.get(direction),
    )


def _located_ways(file: OsmFile, box: _Box | None) -> Iterator[osmium.osm.Way]:
    """The roads and railways that touch the box, with their nodes' positions.

    Nodes are read in a pass of their own, because Overpass writes them after the ways.
    """

    def highways() -> osmium.FileProcessor:
        ways = osmium.FileProcessor(file, osmium.osm.WAY)
        return ways.with_filter(osmium.filter.KeyFilter("highway", "railway"))

    ways = highways()
    if not _carry_locations(highways()):
        locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
        locations.ignore_errors()
        with osmium.io.Reader(file, osmium.osm.NODE) as nodes:
            osmium.apply(nodes, *([box] if box else []), locations)
        ways = ways.with_filter(locations)
    for way in ways:
        assert isinstance(way, osmium.osm.Way)
        if box is None or any(node.ref < 0 or box.holds(node.location) for node in way.nodes):
            yield way


def _carry_locations(ways: osmium.FileProcessor) -> bool:
    """Whether ways hold their nodes' positions, as after Overpass's ``out geom``."""
    for way in ways:
        return isinstance(way, osmium.osm.Way) and any(node.location.valid() for node in way.nodes)
    return False


def _new_nodes(file: OsmFile) -> pl.DataFrame:
    """The nodes drawn in an editor: their ids are negative, which osmium's index cannot hold."""
    rows = [
        (node.id, node.lon, node.lat)
        for node in osmium.FileProcessor(file, osmium.osm.NODE)
        if isinstance(node, osmium.osm.Node) and node.id < 0 and node.location.valid()
    ]
    return pl.DataFrame(
        rows, {"node": pl.Int64, "lon": pl.Float64, "lat": pl.Float64}, orient="row"
    )


def _tagged_nodes(file: OsmFile, box: _Box | None) -> tuple[dict[int, str | None], pl.DataFrame]:
    """The barriers that stop cars, and the controls that slow them."""
    barriers, controls = {}, []
    nodes = osmium.FileProcessor(file, osmium.osm.NODE)
    for node in nodes.with_filter(osmium.filter.KeyFilter(*_BARRIER_KEYS, *CONTROL_KEYS)):
        assert isinstance(node, osmium.osm.Node)
        if box and not box.holds(node.location):
            continue
        tags = dict(node.tags)
        if (schedule := osm_conditions.barrier_schedule(tags)) or osm_tags.stops_cars(tags):
            barriers[node.id] = schedule
        controls += [(node.id, *control) for control in controls_of(tags)]
    return barriers, pl.DataFrame(controls, CONTROL_SCHEMA, orient="row")


def _restrictions(file: OsmFile) -> Iterator[Restriction]:
    for relation in osmium.FileProcessor(file, osmium.osm.RELATION):
        assert isinstance(relation, osmium.osm.Relation)
        for rule, schedule in osm_conditions.turn_rules(dict(relation.tags)):
            members: dict[tuple[str, str], list[int]] = {}
            for member in relation.members:
                members.setdefault((member.type, member.role), []).append(member.ref)
            start, via, end = (members.get(("w", role), []) for role in ("from", "via", "to"))
            via_nodes = members.get(("n", "via"), [])
            if len(via_nodes) + bool(via) == 1:
                yield Restriction(rule, start, next(iter(via_nodes), None), via, end, schedule)
