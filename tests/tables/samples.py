"""Four small clean tables, and for each a way to read it into plain values that compare."""

from dataclasses import astuple

import polars as pl

from roadmirror.network.segment_files import read_network
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.observations.fixes import parse_fixes, read_fixes
from roadmirror.observations.parsing import parse_observations, read_observations
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport

ZONE = "Europe/Copenhagen"
NOW_MS = 1_709_280_000_000  # 2024-03-01T08:00:00Z
IDS = ["007", "7", "12345678901", "A+1/b c", "Åvej"]
NETWORK = Network.from_columns(
    pl.DataFrame({"segment_id": IDS, "length_m": [1000.0, 2000.0, 1500.0, 500.0, 800.0]})
)

SEGMENTS = [
    ["segment_id", "length_m", "from_node", "to_node", "name", "free_flow_kmh", "geometry"],
    ["007", 1030.5, "1", "2", "Århusvej", 50, "LINESTRING (10.105 56.2317, 10.1166 56.2258)"],
    ["7", 1195, "2", "3", 'The "Mill", east', 48.5, "LINESTRING (10.1166 56.2258, 10.107 56.2174)"],
    ["12345678901", 1600, "3", "1", "Søvej", 80, "POINT (10.107 56.2174)"],
    ["A+1/b c", 900.25, "3", "2", "Søvej", 30, None],
]
READINGS = [
    ["segment_id", "timestamp", "travel_time_s", "count", "vehicle_id"],
    ["007", "2024-03-01T08:00:00Z", 79.5, 1, "bus 1"],
    ["7", "2024-03-01T08:05:00Z", 1234, 2, "bus 1"],
    ["12345678901", "2024-03-02T13:05:30Z", 1100.25, 3, "Færge"],
    ["A+1/b c", "2024-07-14T22:00:00Z", 88, 12, None],
    ["Åvej", "2024-07-25T10:10:00Z", 61.125, 1, "007"],
]
FIXES = [
    ["vehicle_id", "timestamp", "lat", "lon", "heading_deg", "accuracy_m"],
    ["007", "2024-03-01T08:00:00Z", 56.231, 10.105, 90, 5.5],
    ["7", "2024-03-01T08:00:10Z", 56.2317, -10.1166, 91.5, None],
    ["Færge", "2024-07-25T10:10:00Z", 56.2, 10.107, None, 12],
]


def values(observations):
    return list(zip(*(column.tolist() for column in astuple(observations)), strict=True))


def history(path, report=None, network=NETWORK, **options):
    options = ReadOptions(**{"timezone": ZONE} | options)
    chunks = read_observations([path], network, options, report or ReadReport())
    return Observations.concat(list(chunks))


def post(body, content_type="", max_rows=1000, network=NETWORK, **options):
    options = ReadOptions(**{"timezone": ZONE} | options)
    return parse_observations(
        body, content_type, network, options, now_ms=NOW_MS, vehicle_key=b"", max_rows=max_rows
    )


def post_fixes(body, content_type="", max_rows=1000, area=None, key=b"", **options):
    options = ReadOptions(**{"timezone": ZONE} | options)
    return parse_fixes(
        body, content_type, options, now_ms=NOW_MS, vehicle_key=key, max_rows=max_rows, area=area
    )


def fixes(path, report=None, area=None, **options):
    options = ReadOptions(**{"timezone": ZONE} | options)
    return pl.concat(read_fixes([path], options, report or ReadReport(), area))


def _network(path, report, **options):
    return read_network(path, ReadOptions(**options), report).segments.rows()


def _history(path, report, **options):
    return values(history(path, report, **options))


def _observations(path, report, **options):
    checked = post(path.read_bytes(), **options)
    assert checked.rejected == []
    return values(checked.observations)


def _fixes(path, report, **options):
    return fixes(path, report, **options).drop("index").rows()


def _probes(path, report, **options):
    frame, rejected = post_fixes(path.read_bytes(), **options)
    assert rejected == []
    return frame.drop("index").rows()


# Each use of the input layer: its clean table, and how it is read from a file or as a body.
USES = {
    "network": (SEGMENTS, _network),
    "history": (READINGS, _history),
    "observations": (READINGS, _observations),
    "fixes": (FIXES, _fixes),
    "probes": (FIXES, _probes),
}
