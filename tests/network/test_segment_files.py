import json

import polars as pl
import pytest
import shapely

from roadmirror.errors import InputError
from roadmirror.network.segment_files import network_timezone, read_network, write_network
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport

LINE = shapely.LineString([(10, 0), (10.01, 0), (10.02, 0)])
LINE_M = 0.02 * 111_319.49  # along the equator


@pytest.fixture
def read(tmp_path):
    def run(*lines, report=None, **options):
        (tmp_path / "network.csv").write_text("\n".join(lines))
        return read_network(tmp_path / "network.csv", ReadOptions(**options), report)

    return run


@pytest.mark.parametrize(
    "written",
    [
        LINE.wkt,
        f"SRID=4326;{LINE.wkt.lower()}",
        LINE.wkb_hex,
        shapely.to_geojson(LINE),
        shapely.force_3d(LINE, 5).wkt,
        shapely.MultiLineString([LINE]).wkt,
        "MULTILINESTRING ((10.01 0, 10.02 0), (10 0, 10.01 0))",
    ],
)
def test_a_line_gives_the_length_however_it_is_written(read, written):
    network = read("segment_id|geometry", f"a|{written}", f"b|{written}")
    assert network.geometries().tolist() == [LINE, LINE]
    assert network.length_m == pytest.approx([LINE_M] * 2)


def test_binary_geometry_and_numeric_ids_in_parquet(tmp_path):
    table = {"id": [12345678901], "geometry": [LINE.wkb], "u": [1.0], "v": [2]}
    pl.DataFrame(table).write_parquet(tmp_path / "n.parquet")
    row = read_network(tmp_path / "n.parquet").segments.row(0)
    assert row[:5] == ("12345678901", pytest.approx(LINE_M), LINE.wkb, "1", "2")


def test_geojson_takes_the_id_of_a_feature_unless_a_property_gives_one(tmp_path):
    feature = {"type": "Feature", "id": 1, "geometry": LINE.__geo_interface__, "properties": None}
    features = [feature, feature | {"properties": {"segment_id": "007"}}]
    (tmp_path / "n.geojson").write_text(json.dumps({"features": features}))
    assert read_network(tmp_path / "n.geojson").ids.to_list() == ["1", "007"]


def test_coordinates_in_columns(read):
    ends = "start_latitude,start_longitude,end_latitude,end_longitude"
    network = read(f"tmc,miles,{ends}", "a,1,41,-104,41.01,-104", "b,2,,,,")
    assert network.geometries().tolist() == [shapely.LineString([(-104, 41), (-104, 41.01)]), None]
    assert network.length_m.tolist() == [1609.344, 3218.688]
    assert read("id,length_km,lat,lon", "a,1,34,-118").geometries()[0] == shapely.Point(-118, 34)


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "parquet", "json", "jsonl", "geojson"])
def test_every_column_survives_writing(read, tmp_path, ending):
    network = read(
        "segment_id;length_m;geometry;from_node;to_node;name;free_flow_kmh;road_class;osm_nodes",
        f"007;2226.5;{LINE.wkt};01;2;=Main;50;primary;-1 12345678901234567 3",
        "-a;10;POINT (10.123456789012 56);;;;;;",
        "c;20;;;;;;;",
    )
    assert network.segments["osm_nodes"][0].to_list() == [-1, 12345678901234567, 3]
    write_network(network, tmp_path / f"out.{ending}")
    assert read_network(tmp_path / f"out.{ending}").segments.equals(network.segments)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b;;POINT (1 2)", "length is missing"),
        ("b;-5;", "length is -5 m"),
        ("b;long;", "not a number"),
        (";5;", "segment_id is missing"),
        ("1.23457E+10;5;", "rounded by a spreadsheet"),
        ("Total;5;", "a total"),
        ("b;5;LINESTRING (1 2", "not a line or a point"),
        ("b;5;MULTILINESTRING ((0 0, 1 1), (2 2, 3 3))", "unbroken"),
        ("b;5;POINT (34 -118)", "swapped"),
        ("b;5;POINT (570000 6200000)", "Reproject"),
    ],
)
def test_a_faulty_segment_is_an_error_that_names_its_row(read, row, message):
    with pytest.raises(InputError, match=f"row 3: .*{message}"):
        read("segment_id;length_m;geometry", "a;5;", row)


def test_an_id_may_repeat_only_as_a_copy_or_an_older_version(read):
    assert len(read("segment_id,length_m", "a,5", "a,5")) == 1
    dated = read("tmc,length_m,active_start_date", "a,6,2021-01-01", "a,5,2020-01-01")
    assert dated.length_m.tolist() == [6]
    with pytest.raises(InputError, match=r"Rows 2 and 4 .* 'a'"):
        read("segment_id,length_m", "a,5", "b,5", "a,6")


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("length_m;geometry", f"2.2;{LINE.wkt}", "another unit"),
        ("length_m;geometry", f";{LINE.wkt}", "measured on the geometry"),
        ("length", "5", "read as metres"),
        ("length_m;maxspeed", "5;30", "names no unit"),
        ("length_m;free_flow_kmh", "5;signals", "not used"),
    ],
)
def test_what_is_doubtful_is_reported(read, header, row, message):
    report = ReadReport()
    read(f"segment_id;{header}", f"a;{row}", report=report)
    assert [message in warning for warning in report.warnings] == [True]


def test_nodes_and_classes_get_one_spelling(read):
    header = "segment_id,length_m,from_node,to_node,road_class,speed_limit_mph"
    network = read(header, "a,5,1.0,2,Main,25", "b,5,2.0,1,MAIN,", "c,5,,1,Main,")
    assert network.segments["from_node"].to_list() == ["1", "2", None]
    assert network.segments["road_class"].to_list() == ["Main"] * 3
    assert network.segments["free_flow_kmh"][0] == pytest.approx(40.2336)


@pytest.mark.parametrize("zone", ["America/Denver", "America/Chicago"])
def test_a_networks_zone_is_the_one_that_it_names_most(read, tmp_path, zone):
    read("tmc,miles,timezone_name", "a,1,America/Denver", f"b,1,{zone}", f"c,1,{zone}")
    assert network_timezone(tmp_path / "network.csv", ReadOptions()) == zone
