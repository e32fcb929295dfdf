import gzip
import json
from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from roadmirror.errors import InputError, TooLargeError
from roadmirror.observations.fixes import parse_fixes, read_fixes
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from tests.tables.samples import NOW_MS, ZONE, fixes, post_fixes

AARHUS = (10.0, 56.0, 10.3, 56.3)
FIX = {"vehicle_id": "bus 1", "timestamp": NOW_MS // 1000, "lat": 56.125, "lon": 10.25}
GPX = """<?xml version="1.0" encoding="{encoding}"?>
<gpx xmlns="http://www.topografix.com/GPX/1/1">
  <wpt lat="1" lon="2"/>
  <trk><name>通勤</name>
    <trkseg><trkpt lat="56.125" lon="10.25"><time>2024-03-01T08:00:00Z</time></trkpt></trkseg>
    <trkseg><trkpt lat="56.126" lon="10.25"><time>2024-03-01T08:00:05</time></trkpt></trkseg>
  </trk>
  <trk><name>通勤</name><trkseg>
    <trkpt lat="56.2" lon="10.1"><time>2024-03-01T09:00:00+01:00</time><course>90</course></trkpt>
    <trkpt lat="56.3" lon="10.1"/>
  </trkseg></trk>
</gpx>"""


def post(*rows, **options):
    return post_fixes(json.dumps({"probes": rows}).encode(), **options)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"lat": 0, "lon": 0}, "no_fix"),
        ({"lat": 10.25, "lon": 56.125}, "swapped_coordinates"),
        ({"lat": 6_200_000, "lon": 570_000}, "bad_position"),
        ({"lon": float("nan")}, "bad_position"),
        ({"lat": None}, "missing_position"),
        ({"vehicle_id": " "}, "missing_vehicle"),
        ({"timestamp": "noon"}, "bad_time"),
        ({"in_traffic": "perhaps"}, "bad_in_traffic"),
    ],
)
def test_a_bad_fix_is_rejected_alone(change, code):
    frame, rejected = post(FIX, FIX | change, FIX, area=AARHUS)
    assert [(rejection.index, rejection.code) for rejection in rejected] == [(1, code)]
    assert frame["index"].to_list() == [0, 2]


def test_a_latitude_beyond_the_pole_shows_a_swap_without_an_area():
    assert post(FIX | {"lat": -118.3, "lon": 34.1})[1][0].code == "swapped_coordinates"


def test_a_swapped_file_says_so_and_its_remedy_works(tmp_path):
    (tmp_path / "f.csv").write_text(f"vehicle_id,timestamp,lat,lon\na,{NOW_MS},10.25,56.125")
    with pytest.raises(InputError, match=r"swapped.*--column lat=lon --column lon=lat"):
        fixes(tmp_path / "f.csv", area=AARHUS)
    mended = fixes(tmp_path / "f.csv", area=AARHUS, columns=(("lat", "lon"), ("lon", "lat")))
    assert mended.select("lat", "lon").row(0) == (56.125, 10.25)


def test_seconds_milliseconds_and_no_time_mix():
    frame, _ = post(FIX, FIX | {"timestamp": NOW_MS}, FIX | {"timestamp": None})
    assert frame["time_ms"].to_list() == [NOW_MS] * 3


def test_an_unknown_heading_or_accuracy_keeps_the_fix():
    frame, _ = post(FIX | {"heading_deg": -1, "accuracy_m": 0}, FIX | {"heading_deg": 360})
    assert frame.select("heading_deg", "accuracy_m").rows() == [(None, None), (0, None)]


def test_a_request_yields_only_a_keyed_hash_of_the_vehicle():
    first, _ = post(FIX, FIX, FIX | {"vehicle_id": "bus 2"}, key=b"one")
    assert "vehicle_id" not in first.columns
    assert first["vehicle"][0] == first["vehicle"][1] != first["vehicle"][2]
    assert first["vehicle"][0] != post(FIX, key=b"two")[0]["vehicle"][0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "shift_jis"])
def test_gpx_tracks_are_vehicles(tmp_path, encoding):
    (tmp_path / "a.gpx.gz").write_bytes(
        gzip.compress(GPX.format(encoding=encoding).encode(encoding))
    )
    report = ReadReport()
    found = fixes(tmp_path, report)
    assert found.select("time_ms", "lat", "lon", "heading_deg").rows() == [
        (NOW_MS, 56.125, 10.25, None),
        (NOW_MS + 5000, 56.126, 10.25, None),
        (NOW_MS, 56.2, 10.1, 90),
    ]
    assert found["vehicle"].rle_id().to_list() == [0, 0, 1]
    assert report.dropped == {"missing_time": 1}


@pytest.mark.parametrize(("text", "message"), [(GPX[:200], "cannot be read"), ("<gpx/>", "no GPX")])
def test_an_unusable_gpx_file(tmp_path, text, message):
    (tmp_path / "a.gpx").write_text(text.format(encoding="utf-8"), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        fixes(tmp_path / "a.gpx")


def feed():
    message = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": NOW_MS // 1000})
    position = {"latitude": 56.125, "longitude": 10.25}
    message.entity.add(id="alert", alert={})
    message.entity.add(id="1", vehicle={"vehicle": {"id": "bus 1"}, "position": position})
    message.entity.add(id="2", vehicle={"vehicle": {"id": "bus 2"}})
    late = {"position": position | {"bearing": 45}, "timestamp": NOW_MS // 1000 - 9}
    message.entity.add(id="bus 3", vehicle=late)
    return message.SerializeToString()


@pytest.mark.parametrize("content_type", ["application/x-protobuf", "application/octet-stream", ""])
def test_a_gtfs_realtime_feed_gives_what_json_gives(content_type):
    third = FIX | {"vehicle_id": "bus 3", "timestamp": NOW_MS - 9000, "heading_deg": 45}
    frame, rejected = post_fixes(feed(), content_type)
    assert frame.drop("index").equals(post(FIX | {"timestamp": None}, third)[0].drop("index"))
    assert frame["index"].to_list() == [1, 3]
    assert [(rejection.index, rejection.code) for rejection in rejected] == [
        (2, "missing_position")
    ]


def test_a_saved_feed_is_read_like_a_posted_one(tmp_path):
    (tmp_path / "positions.pb").write_bytes(feed())
    assert fixes(tmp_path).drop("vehicle_id").equals(post_fixes(feed())[0])


def test_a_feed_cut_short_or_too_long():
    with pytest.raises(InputError, match="GTFS-realtime"):
        post_fixes(feed()[:-3], "application/x-protobuf")
    with pytest.raises(TooLargeError):
        post_fixes(feed(), max_rows=3)


def test_ranges_of_a_parquet_file_add_up_to_the_whole(tmp_path):
    path = tmp_path / "f.parquet"
    pl.DataFrame([FIX, FIX | {"lat": 0.0, "lon": 0.0}, FIX, FIX]).write_parquet(path)
    whole, merged, parts = ReadReport(), ReadReport(), []
    for rows in (range(1), range(1, 2), range(2, 9)):
        report = ReadReport()
        parts += read_fixes([path], ReadOptions(), report, rows=rows)
        merged.merge(report)
    assert pl.concat(parts).equals(fixes(path, whole))
    assert merged == whole


@pytest.mark.parametrize(
    ("yes", "no"), [(True, False), (1, 0), (1.0, 0.0), ("Yes", " NO "), ("WAHR", "FALSCH")]
)
def test_a_fix_is_in_traffic_unless_it_says_otherwise(yes, no, tmp_path):
    rows = [FIX | {"in_traffic": value} for value in (yes, no, None)]
    pl.DataFrame(rows).write_csv(tmp_path / "f.csv")
    pl.DataFrame(rows).write_parquet(tmp_path / "f.parquet")
    for frame in (post(*rows)[0], fixes(tmp_path / "f.csv"), fixes(tmp_path / "f.parquet")):
        assert frame["in_traffic"].to_list() == [True, False, True]


@pytest.mark.parametrize("repeated_hour", [None, "earlier", "later"])
@pytest.mark.parametrize("utc", ["00:00:05", "00:59:55", "01:00:05", "01:30:00", "01:59:55"])
def test_a_live_time_in_the_hour_that_repeats_is_the_one_near_the_servers_clock(utc, repeated_hour):
    sent = datetime.fromisoformat(f"2024-10-27T{utc}Z")
    local = f"{sent.astimezone(ZoneInfo(ZONE)):%F %T}"
    time_ms = int(1000 * sent.timestamp())
    frame, _ = parse_fixes(
        json.dumps(FIX | {"timestamp": local}).encode(),
        "application/json",
        ReadOptions(ZONE, repeated_hour=repeated_hour),
        now_ms=time_ms + 20_000,
        vehicle_key=b"",
        max_rows=1,
    )
    assert frame["time_ms"].to_list() == [time_ms]
