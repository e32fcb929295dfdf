import bz2
import gzip
import json
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import osmium
import polars as pl
import pytest

from roadmirror.errors import InputError
from roadmirror.matching import road_index
from roadmirror.matching.road_index import RoadIndex
from roadmirror.model.turns import Turns
from roadmirror.network.osm import read_osm
from roadmirror.network.osm_speeds import free_flow_kmh
from roadmirror.network.osm_tags import directions, is_passable
from roadmirror.network.segments import Network
from roadmirror.simulation.city import grid_city

BOTH = ["forward", "backward"]
STREET = "highway=residential"


def tags(text):
    return dict(pair.split("=") for pair in text.split(",") if pair)


def xml(*ways, nodes=range(1, 10), nodes_last=False):
    """Ways are (node ids, tags). Nodes 1 to 9 lie on a 3 by 3 grid, 0.001° apart."""
    node_lines = [
        f'<node id="{n}" lat="{(abs(n) - 1) // 3 / 1000}" lon="{(abs(n) - 1) % 3 / 1000}"/>'
        for n in nodes
    ]
    way_lines = [
        f'<way id="{number}">'
        + "".join(f'<nd ref="{ref}"/>' for ref in refs)
        + "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags(text).items())
        + "</way>"
        for number, (refs, text) in enumerate(ways, start=10)
    ]
    lines = way_lines + node_lines if nodes_last else node_lines + way_lines
    return f'<osm version="0.6">{"".join(lines)}</osm>'


@pytest.fixture
def read(tmp_path):
    def segments(*ways, **layout):
        (tmp_path / "town.osm").write_text(xml(*ways, **layout))
        return read_osm(tmp_path / "town.osm").segments

    return segments


def open_directions(way):
    return [direction for direction in directions(way) if is_passable(way, direction)]


def paths(segments):
    return sorted(segments["osm_nodes"].to_list())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (STREET, BOTH),
        (f"{STREET},oneway=yes", ["forward"]),
        (f"{STREET},oneway=-1", ["backward"]),
        (f"{STREET},oneway=alternating", BOTH),
        (f"{STREET},oneway=reversible", []),
        (f"{STREET},oneway=yes,oneway:bicycle=no", ["forward"]),
        (f"{STREET},junction=roundabout", ["forward"]),
        ("highway=motorway", ["forward"]),
        ("highway=motorway,oneway=no", BOTH),
        (f"{STREET},access=private", []),
        (f"{STREET},access=destination", BOTH),
        (f"{STREET},access=no,motorcar=yes", BOTH),
        (f"{STREET},access=yes,motor_vehicle=agricultural;forestry", []),
        (f"{STREET},motor_vehicle:backward=no", ["forward"]),
        (f"{STREET},area=yes", []),
        ("highway=service,service=parking_aisle", []),
        ("highway=footway", []),
        ("highway=construction", []),
        (f"{STREET},construction=residential", []),
        (f"{STREET},construction=minor", BOTH),
        (f"{STREET},status=impassable", []),
        (f"{STREET},smoothness=impassable", []),
        (f"{STREET},vehicle=minibus", []),
        (f"{STREET},maxheight=1.9 m", []),
        (f"{STREET},maxheight=6'9", BOTH),
        (f"{STREET},maxheight=default", BOTH),
        (f"{STREET},maxwidth:forward=1.8", ["backward"]),
        (f"{STREET},maxweight=1500 kg", []),
        (f"{STREET},maxweight=3.5", BOTH),
    ],
)
def test_open_directions(text, expected):
    assert open_directions(tags(text)) == expected


@pytest.mark.parametrize(
    ("text", "kmh"),
    [
        ("maxspeed=70", 70),
        ("maxspeed=25 mph", 40.2),
        ("maxspeed=70;50", 50),
        ("maxspeed=70,maxspeed:forward=90,maxspeed:backward=40", 90),
        ("maxspeed=DE:urban", 50),
        ("maxspeed=AT:rural", 100),
        ("maxspeed=GB:nsl_single", 96.6),
        ("maxspeed=DE:zone20", 20),
        ("maxspeed=GB:zone20", 32.2),
        ("zone:maxspeed=FR:20", 20),
        ("maxspeed=signals,maxspeed:type=FI:urban", 50),
        ("maxspeed=CA-ON:rural", 80),
        ("maxspeed=BE-WAL:motorway", 120),
        ("maxspeed=PL:expressway", 120),
        ("maxspeed=80,maxspeed:advisory=40", 40),
        ("maxspeed=80,surface=cobblestone", 30),
        ("maxspeed=20,surface=cobblestone,smoothness=horrible", 10),
        ("maxspeed=walk", 7),
        ("maxspeed=none", 130),
        ("maxspeed=0", 30),
        ("maxspeed=fast,source:maxspeed=sign", 30),
        ("", 30),
    ],
)
def test_speed_limits(text, kmh):
    assert free_flow_kmh(tags(f"{STREET},{text}"), "forward") == pytest.approx(kmh, abs=0.05)


def test_ways_are_cut_where_roads_meet_but_not_at_footways(read):
    segments = read(
        ([1, 2, 3, 6], f"{STREET},name=High Street"),
        ([2, 5], f"{STREET},oneway=-1"),
        ([3, 9], "highway=footway"),
    )
    assert paths(segments) == [[1, 2], [2, 1], [2, 3, 6], [5, 2], [6, 3, 2]]
    bend = segments.row(segments["segment_id"].index_of("10:2:6"), named=True)
    assert bend["length_m"] == pytest.approx(111.32 + 110.57, abs=0.02)
    assert (bend["from_node"], bend["to_node"], bend["name"]) == ("2", "6", "High Street")
    assert (bend["road_class"], bend["free_flow_kmh"]) == ("residential", 30)


def test_ids_do_not_depend_on_the_rest_of_the_extract(read):
    alone = read(([1, 2, 3], STREET))["segment_id"].to_list()
    assert set(alone) < set(read(([1, 2, 3], STREET), ([7, 8, 9], STREET))["segment_id"])


def test_a_way_that_leaves_the_extract_keeps_its_parts_inside(read):
    segments = read(([98, 1, 2, 99, 5, 6, 97, 9], f"{STREET},oneway=yes"))
    assert paths(segments) == [[1, 2], [5, 6]]


def test_loops_have_an_id_for_each_direction(read):
    segments = read(([1, 2, 2, 3, 6, 5, 2], STREET))
    assert paths(segments) == [[1, 2], [2, 1], [2, 3, 6, 5, 2], [2, 5, 6, 3, 2]]
    assert segments["segment_id"].is_unique().all()


def test_nodes_may_follow_the_ways_or_be_drawn_in_an_editor(read):
    segments = read(([1, -2, 3], STREET), nodes=[3, -2, 1], nodes_last=True)
    assert paths(segments) == [[1, -2, 3], [3, -2, 1]]
    assert segments["length_m"].to_list() == pytest.approx([222.64, 222.64], abs=0.02)


@pytest.mark.parametrize(("ending", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress)])
def test_compressed_xml(tmp_path, ending, pack):
    path = tmp_path / f"town.osm.{ending}"
    path.write_bytes(pack(xml(([1, 2], STREET)).encode()))
    assert len(read_osm(path)) == 2


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.osm", None, "Cannot read"),
        ("town.csv", "a,b", "Give a complete .osm.pbf"),
        ("town.osm.pbf", "<html>Not found</html>", "Cannot read"),
        ("town.osm", xml(([1, 2], STREET))[:-20], "Cannot read"),
        ("town.osm", xml(([1, 2], "highway=path")), "no drivable road"),
        ("town.osm", xml(([1, 2], STREET), nodes=[]), "no drivable road"),
    ],
    ids=["absent", "other format", "not pbf", "cut off", "no roads", "no nodes"],
)
def test_unusable_files_say_why(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_osm(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["Helsinki.osm.pbf", "harrisburg.osm.pbf", "krems.osm.gz", "monaco.osm.pbf"]
)
def test_real_extracts_keep_every_open_pair_of_nodes(real_data, name):
    path, expected = real_data / "osm" / name, set()
    for way in osmium.FileProcessor(path).with_locations():
        if way.is_way():
            nodes = [node.ref if node.location.valid() else None for node in way.nodes]
            for direction in open_directions(dict(way.tags)):
                ordered = nodes if direction == "forward" else nodes[::-1]
                expected |= {(a, b) for a, b in pairwise(ordered) if a and b and a != b}
    network = read_osm(path)
    assert {pair for nodes in paths(network.segments) for pair in pairwise(nodes)} == expected
    assert len(network) > 1000
    assert network.ids.is_unique().all()
    assert np.all(network.length_m > 0)
    assert network.segments["free_flow_kmh"].is_between(1, 140).all()
    assert len(RoadIndex(network).turns.turn["segment"]) > len(network)


def test_segments_that_follow_each_other_mostly_lie_near_each_other_in_the_table(real_data):
    turns = Turns.of(read_osm(real_data / "san_francisco" / "network.osm.pbf"))
    assert np.quantile(abs(np.diff(turns.pairs)), 0.8) < 100


def test_a_tunnel_that_is_all_mouth_lies_below_no_street():
    town = grid_city(60)
    short = town.segments.with_columns(tunnel=pl.int_range(pl.len()) == 0)
    with patch.object(road_index, "_MOUTH_M", 1e6):
        assert not RoadIndex(Network.from_columns(short)).pieces.below_a_street.any()


def test_a_road_that_is_shut_for_works_changes_no_other_id(read):
    works = read(([1, 2, 3], STREET), ([2, 5], f"{STREET},construction=yes"))
    assert works["segment_id"].to_list() == ["10:1:2", "10:2:1", "10:2:3", "10:3:2"]


def test_coordinates_may_stand_on_the_ways_whatever_the_file_is_called(tmp_path):
    (tmp_path / "plain.osm").write_text(xml(([1, 2, 3], STREET)))
    places = [{"lat": 0.0, "lon": n / 1000} for n in range(3)]
    nodes = "".join(f'<nd ref="{n}" lat="0" lon="{(n - 1) / 1000}"/>' for n in (1, 2, 3))
    (tmp_path / "interpreter").write_text(
        '<osm version="0.6"><note>ODbL</note><meta osm_base="2024-01-01T00:00:00Z"/><way id="10">'
        f'<bounds minlat="0" minlon="0" maxlat="0" maxlon="0.002"/>{nodes}'
        '<tag k="highway" v="residential"/></way><relation id="1">'
        '<member type="way" ref="10" role="from"><nd lat="0" lon="0"/></member></relation></osm>'
    )
    way = {"type": "way", "id": 10, "nodes": [1, 2, 3], "tags": tags(STREET)}
    apart = [{"type": "node", "id": n, **place} for n, place in enumerate(places, start=1)]
    (tmp_path / "geom.json").write_text(json.dumps({"elements": [way | {"geometry": places}]}))
    (tmp_path / "body.json").write_text(json.dumps({"elements": [way, *apart]}))
    located = osmium.io.File(str(tmp_path / "located.pbf"), "pbf,locations_on_ways=true")
    with osmium.SimpleWriter(located) as writer:
        for element in osmium.FileProcessor(tmp_path / "plain.osm").with_locations():
            if element.is_way():
                writer.add(element)
    expected = read_osm(tmp_path / "plain.osm").segments
    for name in ("interpreter", "geom.json", "body.json", "located.pbf"):
        assert read_osm(tmp_path / name).segments.equals(expected), name
