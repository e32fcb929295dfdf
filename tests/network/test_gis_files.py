"""Networks as GIS tools save them. The streets run from node 1 east to 2, and north to 3."""

import json
import shutil
import uuid

import geopandas
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

from roadmirror.errors import InputError
from roadmirror.network.adjacency import successions
from roadmirror.network.segment_files import read_network, write_network
from roadmirror.tables.read_report import ReadReport
from tests.tables.samples import post

NODES = {"1": (10, 56), "2": (10.004, 56), "3": (10.004, 56.002), "4": (10.008, 56)}


def line(nodes):
    return shapely.LineString([NODES[node] for node in nodes])


STREETS = geopandas.GeoDataFrame(
    {"segment_id": ["007", "b"], "name": ["Åvej", None]},
    geometry=[line("12"), line("23")],
    crs=4326,
)


@pytest.fixture
def read(tmp_path):
    def run(*rows, report=None):
        """The last cell of each row names the nodes that its line is drawn through."""
        header, *rest = (row.rpartition(";") for row in rows)
        lines = ["".join(header), *(f"{cells};{line(nodes).wkt}" for cells, _, nodes in rest)]
        (tmp_path / "network.csv").write_text("\n".join(lines))
        return read_network(tmp_path / "network.csv", report=report)

    return run


def drawn(network):
    """Each segment's id, and the nodes that its line runs through."""
    names = {place: name for name, place in NODES.items()}
    lines = ("".join(names[point] for point in shape.coords) for shape in network.geometries())
    return dict(zip(network.ids, lines, strict=True))


def zipped_shapefile(frame, path):
    (path.parent / "parts").mkdir()
    frame.to_file(path.parent / "parts" / "roads.shp")
    shutil.make_archive(path.with_suffix(""), "zip", path.parent / "parts")


SAVED = {
    "roads.parquet": lambda frame, path: frame.to_parquet(path),
    "native.parquet": lambda frame, path: frame.to_parquet(path, geometry_encoding="geoarrow"),
    "roads.geojson": lambda frame, path: frame.to_file(path),
    "roads.gpkg": lambda frame, path: frame.to_file(path),
    "roads.shp": lambda frame, path: frame.to_file(path),
    "roads.zip": zipped_shapefile,
}


@pytest.mark.parametrize("epsg", [4326, 25832, 4230], ids=["WGS 84", "projected", "another datum"])
@pytest.mark.parametrize("name", SAVED)
def test_each_format_is_read_in_the_system_that_it_declares(tmp_path, name, epsg):
    SAVED[name](STREETS.to_crs(epsg), tmp_path / name)
    network = read_network(tmp_path / name)
    assert network.segments.select("segment_id", "name").rows() == [("007", "Åvej"), ("b", None)]
    assert shapely.equals_exact(network.geometries(), STREETS.geometry, 1e-6).all()


@pytest.mark.parametrize("binary", [False, True])
def test_postgis_writes_the_system_into_each_geometry(tmp_path, binary):
    shape = shapely.set_srid(STREETS.to_crs(3857).geometry[0], 3857)
    text = shapely.to_wkb(shape, hex=True, include_srid=True) if binary else f"SRID=3857;{shape}"
    (tmp_path / "roads.csv").write_text(f"gid|the_geom\n1|{text}")
    assert read_network(tmp_path / "roads.csv").geometries()[0].equals_exact(line("12"), 1e-6)


def test_an_unknown_system_is_refused(tmp_path):
    crs = {"crs": {"type": "name", "properties": {"name": "the county's grid"}}}
    (tmp_path / "roads.geojson").write_text(json.dumps(json.loads(STREETS.to_json()) | crs))
    with pytest.raises(InputError, match=r"county's grid.*Reproject"):
        read_network(tmp_path / "roads.geojson")


def test_of_a_geopackage_only_the_lines_are_read_and_features_lend_their_ids(tmp_path):
    STREETS.set_geometry(STREETS.representative_point()).to_file(tmp_path / "a.gpkg", layer="nodes")
    STREETS.drop(columns="segment_id").to_file(tmp_path / "a.gpkg", layer="edges")
    assert drawn(read_network(tmp_path / "a.gpkg")) == {"1": "12", "2": "23"}


def test_a_shapefile_without_its_parts_says_so(tmp_path):
    STREETS.to_file(tmp_path / "roads.shp")
    (tmp_path / "roads.shx").unlink()
    with pytest.raises(InputError, match=r"needs its \.shx"):
        read_network(tmp_path / "roads.shp")


def test_arrows_uuids_are_ids(tmp_path):
    name = uuid.UUID(int=7 << 100)
    table = pa.table({"id": pa.array([name.bytes], pa.uuid()), "length_m": [5]})
    pq.write_table(table, tmp_path / "roads.parquet")
    assert read_network(tmp_path / "roads.parquet").ids.to_list() == [str(name)]


@pytest.mark.parametrize("ending", ["parquet", "geojson"])
def test_geopandas_reads_what_we_write(read, tmp_path, ending):
    path = tmp_path / f"ours.{ending}"
    write_network(read("id;geometry", "a;12", "b;23"), path)
    frame = geopandas.read_parquet(path) if ending == "parquet" else geopandas.read_file(path)
    assert frame.geometry.tolist() == [line("12"), line("23")]
    assert frame.crs.equals(4326, ignore_axis_order=True)


def test_osmnx_edges_are_named_by_their_nodes_and_key_also_in_observations(read):
    network = read(
        "u;v;key;highway;maxspeed;oneway;geometry",
        "1;2;0;primary;['50', '25 mph'];False;12",
        "2;1;0;primary;;False;21",
        "1;2;1;primary;70;True;132",
    )
    assert drawn(network) == {"(1, 2, 0)": "12", "(2, 1, 0)": "21", "(1, 2, 1)": "132"}
    assert network.segments["free_flow_kmh"].round().to_list() == [40, None, 70]
    checked = post(b"u,v,key,travel_time_s\n1,2,1,60", network=network)
    assert checked.observations.segment.tolist() == [2]


@pytest.mark.parametrize(
    ("columns", "both", "forward", "backward"),
    [
        ("oneway", "no", "yes", "-1"),
        ("oneway", "", "True", "REVERSED"),
        ("oneway", "B", "F", "T"),
        ("one_way", "2", "1", "-1"),
        ("OneWay", "", "FT", "TF"),
        ("cost;reverse_cost", "1;1", "1;-1", "-1;1"),
        ("cost;reverse_cost", "1;1", "1;1000000", "1000000;1"),
    ],
)
def test_a_row_may_be_a_street_in_either_direction_or_both(read, columns, both, forward, backward):
    network = read(f"id;{columns};geometry", f"a;{both};12", f"b;{forward};23", f"c;{backward};24")
    assert drawn(network) == {"a": "12", "a:reverse": "21", "b": "23", "c": "42"}


def test_the_other_direction_has_the_nodes_in_its_own_order(read):
    network = read("id;source;target;osm_nodes;oneway;geometry", "a;1;2;1 9 2;no;12")
    assert network.segments.select("from_node", "to_node", "osm_nodes").row(1) == (
        "2",
        "1",
        [2, 9, 1],
    )


def test_a_line_that_is_drawn_against_its_nodes_is_turned_round(read):
    report = ReadReport()
    network = read("id;from;to;geometry", "a;1;2;12", "b;2;1;12", "c;2;3;32", report=report)
    assert drawn(network) == {"a": "12", "b": "21", "c": "23"}
    assert report.warnings == ["Turned round 2 lines that ran from to_node to from_node."]


@pytest.mark.parametrize(("gap_m", "joined"), [(0.01, True), (1.2, True), (3, False)])
def test_ends_that_nearly_meet_are_joined(tmp_path, gap_m, joined):
    beyond = shapely.transform(line("24"), lambda points: points + np.array([0, gap_m / 111_300]))
    (tmp_path / "roads.csv").write_text(f"id;geometry\na;{line('12')}\nb;{beyond}")
    assert successions(read_network(tmp_path / "roads.csv")).tolist() == [[0, 1]] * joined


def test_a_very_short_segment_keeps_its_ends(tmp_path):
    rows = (
        f"{a};LINESTRING ({a} 0, {b} 0)"
        for a, b in [(1, 1.001), (1.001, 1.001005), (1.001005, 1.002)]
    )
    (tmp_path / "roads.csv").write_text("\n".join(["id;geometry", *rows]))
    assert successions(read_network(tmp_path / "roads.csv")).tolist() == [[0, 1], [1, 2]]
