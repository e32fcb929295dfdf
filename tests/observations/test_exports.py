"""Simulated exports in the shapes that trackers, agencies and vendors give them."""

import json
import sys
from datetime import UTC, datetime, time

import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from google.protobuf.json_format import MessageToJson, ParseDict
from google.transit.gtfs_realtime_pb2 import FeedMessage

from roadmirror.errors import InputError, TooLargeError
from roadmirror.network.segment_files import read_network
from roadmirror.tables.read_report import ReadReport
from tests.tables.samples import NOW_MS, fixes, history, post, post_fixes

NOW_S = NOW_MS // 1000
# A van that drives north at 11 m/s: its time, latitude and longitude.
TRACE = [(NOW_S + 10 * step, 56 + step / 1000, 10.25) for step in range(6)]
PLAIN = [{"timestamp": second, "lat": lat, "lon": lon} for second, lat, lon in TRACE]


@pytest.fixture
def save(tmp_path):
    def write(content, name="export"):
        path = tmp_path / name
        if isinstance(content, list) and name.endswith(".csv"):
            pd.json_normalize(content).to_csv(path, index=False)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    return write


def trace(frame):
    return frame.select(pl.col("time_ms") // 1000, "lat", "lon").rows()


def vehicles(frame):
    return frame["vehicle_id"].unique(maintain_order=True).to_list()


GEOTAB = [
    {"id": f"b{second}", "device": {"id": "van"}, "dateTime": second, "latitude": y, "longitude": x}
    for second, y, x in TRACE
]
NESTED = {
    "Geotab": GEOTAB,
    "Geotab's feed": {"result": {"data": GEOTAB, "toVersion": "0a"}, "jsonrpc": "2.0"},
    "Samsara": {"data": [{"id": "van", "name": "Van", "tags": [{"id": 1}], "gps": PLAIN}]},
    "an envelope with the vehicle": {"device_id": "van", "fixes": PLAIN},
    "an unknown envelope": {"positions": [fix | {"id": "van"} for fix in PLAIN]},
    "Traccar Client": {
        "device_id": "van",
        "location": [
            {"timestamp": t, "coords": {"latitude": y, "longitude": x}} for t, y, x in TRACE
        ],
    },
    "Traccar's API": [
        {"id": t, "deviceId": "van", "serverTime": NOW_S, "deviceTime": NOW_S, "fixTime": t}
        | {"valid": True, "outdated": False, "latitude": y, "longitude": x, "attributes": {"io": 1}}
        for t, y, x in TRACE
    ],
    "GeoJSON": {
        "features": [
            {
                "properties": {"vehicle": {"id": "van"}, "time": t},
                "geometry": {"type": "Point", "coordinates": [x, y]},
            }
            for t, y, x in TRACE
        ]
    },
}


@pytest.mark.parametrize("source", NESTED)
def test_nested_json_is_read_from_a_file_and_from_a_request(save, source):
    path, report = save(NESTED[source]), ReadReport()
    found = fixes(path, report)
    assert (trace(found), vehicles(found), report.dropped) == (TRACE, ["van"], {})
    posted, rejected = post_fixes(path.read_bytes())
    assert (posted.rows(), rejected) == (found.drop("vehicle_id").rows(), [])


def test_a_dotted_path_names_a_nested_column_which_is_not_guessed(save):
    rows = [{"who": {"tag": "van"}, "at": fix, "depot": {"lat": 1, "lon": 2}} for fix in PLAIN]
    columns = (("vehicle_id", "who.tag"), *((name, f"at.{name}") for name in PLAIN[0]))
    found = fixes(save(rows), columns=columns)
    assert (trace(found), vehicles(found)) == (TRACE, ["van"])
    with pytest.raises(InputError, match=r"no timestamp column among 'at\.lat'"):
        fixes(save(rows))


def test_nested_rows_count_towards_a_requests_limit():
    with pytest.raises(TooLargeError):
        post_fixes(json.dumps(NESTED["Samsara"]).encode(), max_rows=5)


def test_a_file_without_a_vehicle_column_is_one_vehicle_unless_it_cannot_be(save):
    path = save(PLAIN, "monday.csv")
    assert vehicles(fixes(path)) == [str(path)]
    two = [fix | {"lon": lon, "wagon": lon} for fix in PLAIN for lon in (10.25, 10.3)]
    with pytest.raises(InputError, match=r"several vehicles.*'wagon'.*--column vehicle_id="):
        fixes(save(two, "two.csv"))


def test_an_id_that_numbers_the_rows_is_no_vehicle(save):
    numbered = [fix | {"id": number} for number, fix in enumerate(PLAIN)]
    assert vehicles(fixes(save(GEOTAB, "flat.csv"))) == ["van"]
    assert vehicles(fixes(save([fix | {"Device Name": "van"} for fix in numbered]))) == ["van"]
    assert len(vehicles(fixes(save(numbered)))) == 1
    assert vehicles(fixes(save([fix | {"id": "van", "device": "phone"} for fix in PLAIN]))) == [
        "van"
    ]
    at_one_moment = [fix | {"timestamp": NOW_S} for fix in numbered]
    assert len(vehicles(fixes(save(at_one_moment)))) == 6


@pytest.mark.parametrize("name", ["export.csv", "export.json"])
def test_the_id_may_stand_in_either_of_two_columns(save, name):
    rows = [
        PLAIN[0] | {"vehicle_id": "a", "imei": "x"},
        PLAIN[1] | {"vehicle_id": None, "imei": "y"},
    ]
    assert vehicles(fixes(save(rows, name))) == ["a", "y"]


@pytest.mark.parametrize("rounded", ["8.60123E+14", "8,6E+14", 8.9014103211118e19])
def test_a_rounded_id_is_refused(save, rounded):
    with pytest.raises(InputError, match="ids as text"):
        fixes(save([fix | {"imei": rounded} for fix in PLAIN]))


@pytest.mark.parametrize(
    ("column", "good", "bad", "code"),
    [
        ("Valid", True, False, "invalid_fix"),
        ("outdated", "no", "yes", "outdated_fix"),
        ("gps_status", "A", "V", "invalid_fix"),
    ],
)
def test_fixes_that_the_tracker_disowns_are_dropped(save, column, good, bad, code):
    marks, report = [good, bad, None, good, good, good], ReadReport()
    rows = [fix | {column: mark} for fix, mark in zip(PLAIN, marks, strict=True)]
    assert trace(fixes(save(rows, "export.csv"), report)) == TRACE[:1] + TRACE[2:]
    assert report.dropped == {code: 1}


@pytest.mark.parametrize(
    ("marks", "dropped"),
    [
        ({"confidence_score": 30}, 0),
        ({"confidence_score": 20}, 1),
        ({"confidence_score": 10}, 1),
        ({"confidence": 0.7, "jamFactor": 0}, 1),
        ({"confidence": 0.9, "jamFactor": 0}, 0),
        ({"confidence": 0.7}, 0),
        ({"is_imputed": True}, 1),
        ({"pct_observed": 0}, 1),
    ],
)
def test_a_vendors_filler_is_no_observation(marks, dropped):
    rejected = post(json.dumps({"xd": "7", "speed_mph": 30} | marks).encode()).rejected
    assert [rejection.code for rejection in rejected] == ["not_measured"] * dropped


def test_fixes_that_lost_their_seconds_say_so(save):
    cut = [fix | {"timestamp": "25.03.2024 09:00"} for fix in PLAIN]
    with pytest.raises(InputError, match=r"(?s)lost_seconds.*again with their seconds"):
        fixes(save([fix | {"vehicle_id": "van"} for fix in cut], "export.csv"))
    each_minute = [fix | {"timestamp": NOW_S + 60 * step} for step, fix in enumerate(PLAIN)]
    assert len(fixes(save(each_minute * 2))) == 12


@pytest.mark.parametrize(
    ("extra", "is_time"),
    [
        ({"as_of": "2024-01-05T08:00:00.000"}, True),
        ({"Zeit": "5.1.2024 08:00"}, True),
        ({"seen": "Fri, 05 Jan 2024 08:00:00 GMT"}, True),
        ({"t": NOW_MS - 10**9}, True),
        ({"meta": {"at": NOW_S}}, True),
        ({"way_id": NOW_S, "firmware": "1.2.10", "mac": "00:11:22:33:44:55", "lanes": 2}, False),
    ],
)
def test_a_time_under_an_unknown_name_never_means_now(save, extra, is_time):
    timed = {"segment_id": "7", "travel_time_s": 90, "timestamp": NOW_S}
    rows = [timed | extra, timed | extra | {"timestamp": None}]
    for name in ("body.csv", "body.json"):
        rejected = post(save(rows, name).read_bytes()).rejected
        assert [(one.index, one.code) for one in rejected] == [(1, "missing_time")] * is_time


def test_each_segment_is_read_in_its_own_zone(save):
    zones = "tmc,miles,timezone_name\nwest,1,America/Phoenix\neast,1,America/Chicago"
    network = read_network(save(zones, "tmcs.csv"))
    path = save("tmc,time,speed_mph\nwest,2024-03-01 01:00,50\neast,2024-03-01 02:00,50")
    for zone in (None, "America/Chicago"):
        assert history(path, network=network, timezone=zone).time_ms.tolist() == [NOW_MS] * 2
    assert len(set(history(path, network=network, timezone="UTC").time_ms)) == 2


def feed(*entities, **header):
    header |= {"gtfs_realtime_version": "2.0", "timestamp": NOW_S}
    return ParseDict({"header": header, "entity": list(entities)}, FeedMessage())


def bus(entity_id, **fields):
    return {"id": entity_id, "vehicle": {"position": {"latitude": 56, "longitude": 10}} | fields}


def test_a_name_that_two_buses_share_is_no_id(tmp_path):
    sign, hourly = {"label": "Airport"}, {"trip_id": "x"}
    message = feed(
        bus("1", vehicle=sign | {"id": "fleet 9"}, trip={"trip_id": "a"}),
        bus("2", vehicle=sign, trip={"trip_id": "b"}),
        bus("3", vehicle=sign),
        bus("4", vehicle={"label": "4711"}),
        bus("5", trip=hourly | {"start_time": "08:00:00"}),
        bus("6", trip=hourly | {"start_time": "09:00:00"}),
    )
    (tmp_path / "poll.pb").write_bytes(message.SerializeToString())
    assert vehicles(fixes(tmp_path)) == ["fleet 9", "b", "3", "4711", "x 08:00:00", "x 09:00:00"]


def test_a_feed_says_when_a_bus_is_at_its_stop_and_whose_time_it_gives():
    message = feed(bus("1", current_status="STOPPED_AT"), bus("2", timestamp=NOW_S))
    found, _ = post_fixes(message.SerializeToString())
    assert found.select("in_traffic", "own_time").rows() == [(False, False), (True, True)]


def test_a_feed_as_json_gives_what_protobuf_gives():
    message = feed(bus("1", current_status="STOPPED_AT", vehicle={"id": "77"}), bus("2"))
    snake = MessageToJson(message, preserving_proto_field_name=True, use_integers_for_enums=True)
    forms = [
        MessageToJson(message),
        MessageToJson(message, sort_keys=True).replace('"77"', "77"),
        snake,
        f'{{"status": "OK", "response": {snake.replace("position", "Position")}}}',
    ]
    for form in forms:
        assert post_fixes(form.encode())[0].equals(post_fixes(message.SerializeToString())[0])


def gpx(points):
    lines = (
        f'<trkpt lat=" {lat} " lon="{lon}">'
        f"<time>\n {datetime.fromtimestamp(t, UTC):%FT%TZ} </time></trkpt>"
        for t, lat, lon in points
    )
    return f'<?xml version="1.0"?><gpx><trk><trkseg>{"".join(lines)}</trkseg></trk></gpx>'


@pytest.mark.parametrize(
    ("text", "points", "warnings"),
    [
        (f"\n  {gpx(TRACE)}\0\0", 6, 0),
        (gpx(TRACE).partition("</trkseg>")[0], 6, 1),
        (gpx(TRACE)[:-40], 5, 1),
    ],
    ids=["blanks", "unclosed", "cut in a point"],
)
def test_gpx_is_read_up_to_a_cut(save, text, points, warnings):
    report = ReadReport()
    assert trace(fixes(save(text), report)) == TRACE[:points]
    assert len(report.warnings) == warnings


def test_one_bad_file_in_a_folder_is_reported_and_stops_nothing(tmp_path):
    whole = feed(bus("1")).SerializeToString()
    bad = {
        "cut.pb": whole[:-3],
        "empty.pb": b"",
        "alerts.pb": feed({"id": "1", "alert": {}}).SerializeToString(),
        "deletion.pb": feed({"id": "1", "is_deleted": True}).SerializeToString(),
        "error.pb": b"<html>Bad gateway</html>",
        "cut.json": b'[{"lat": 5',
        "cut.parquet": b"PAR1 and no more",
        "cut.zip": b"PK\3\4 and no more",
        "cut.csv.gz": b"\x1f\x8b\x08",
        "noise.csv": bytes(range(128, 256)),
        "start.gpx": b"<gpx><trk",
    }
    for name, content in (bad | {"good.pb": whole}).items():
        (tmp_path / name).write_bytes(content)
    report = ReadReport()
    assert len(fixes(tmp_path, report)) == 1
    assert {name for name in bad if any(name in line for line in report.warnings)} == set(bad)


@pytest.fixture
def workbook(tmp_path):
    """A route report, with a sheet for each device and titles above the header."""
    with xlsxwriter.Workbook(tmp_path / "report.xlsx", {"remove_timezone": True}) as book:
        day, clock = (book.add_format({"num_format": form}) for form in ("yyyy-mm-dd", "hh:mm"))
        book.add_worksheet("Notes").write(0, 0, "Made on Friday")
        for device in ("van", "lorry"):
            sheet = book.add_worksheet(device)
            sheet.write_row(1, 0, ["Device:", device])
            sheet.write_row(3, 0, ["Valid", "Date", "Time", "Latitude", "Longitude"])
            for row, (second, lat, lon) in enumerate(TRACE, start=4):
                sheet.write_row(row, 0, [True, None, None, lat, lon])
                sheet.write_datetime(row, 1, datetime(2024, 3, 1, tzinfo=UTC), day)
                sheet.write_datetime(row, 2, time(9, 0, second - NOW_S), clock)
    return tmp_path / "report.xlsx"


def test_each_sheet_of_a_workbook_is_a_table(workbook):
    found = fixes(workbook)
    assert trace(found) == TRACE * 2
    assert vehicles(found) == [f"{workbook}#van", f"{workbook}#lorry"]


def test_a_workbook_names_the_extra_that_it_needs(workbook, monkeypatch):
    monkeypatch.setitem(sys.modules, "fastexcel", None)
    with pytest.raises(InputError, match=r"pip install '\.\[excel\]'"):
        fixes(workbook)


@pytest.mark.parametrize(
    "entity", ["\ud800", 7, bus("1", position=[1]), bus("1", timestamp="noon")]
)
def test_a_malformed_feed_in_json_is_refused(entity):
    document = {"header": {"gtfs_realtime_version": "2.0"}, "entity": [entity]}
    with pytest.raises(InputError, match="not a whole GTFS-realtime feed"):
        post_fixes(json.dumps(document).encode())
