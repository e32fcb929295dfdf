"""A drawn town as an OpenStreetMap extract, and histories for it.

    5--------6          The main road goes round by the north, at 50 km/h.
    |        |          The short cut through 7 is 1 km long, and the main road 1.6 km.
1---2---7----3---4
"""

import numpy as np
import osmium
import polars as pl

from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.observations.batch import Observations

TIMEZONE = "Europe/Berlin"
MONDAY_MS = 1_709_506_800_000  # 2024-03-04, 00:00 there
HOUR_MS = 3_600_000

_PLACES_M = {1: (0, 0), 2: (200, 0), 7: (700, 0), 3: (1200, 0), 4: (1400, 0)}
_PLACES_M |= {5: (200, 300), 6: (1200, 300)}
POINTS = {node: (10 + x / 71_700, 50 + y / 111_200) for node, (x, y) in _PLACES_M.items()}
ACROSS = [(10 + x / 71_700, 50) for x in (50, 1350)]
MAIN_ROAD, SHORT_CUT = "3:2:3", "4:2:3"
_MAIN_TAGS = {"highway": "secondary", "maxspeed": "50"}


def write_extract(path, short_cut=_MAIN_TAGS, node_7=None):
    def tags(pairs):
        return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in (pairs or {}).items())

    nodes = [
        f'<node id="{node}" version="1" lon="{lon:.7f}" lat="{lat:.7f}">'
        f"{tags(node_7 if node == 7 else None)}</node>"
        for node, (lon, lat) in sorted(POINTS.items())
    ]
    ways = [
        f'<way id="{way}" version="1">{"".join(f"<nd ref={n!r}/>" for n in path_nodes)}'
        f"{tags(short_cut if way == 4 else _MAIN_TAGS)}</way>"
        for way, path_nodes in enumerate(["12", "34", "2563", "273"], start=1)
    ]
    path.write_text("\n".join(['<osm version="0.6">', *nodes, *ways, "</osm>"]))
    return path


def write_pbf(path):
    with osmium.SimpleWriter(path) as writer:
        for element in osmium.FileProcessor(write_extract(path.with_suffix(""))):
            writer.add(element)
    return path


def learnt_model(network, speed_kmh, days=7):
    """A model of vehicles that each drive one segment, at ``speed_kmh(id, hour of the week)``.

    Where that is None, none drives.
    """
    rows = [
        (row, MONDAY_MS + round(hour * HOUR_MS), 3.6 * network.length_m[row] / speed)
        for hour in np.arange(0, 24 * days, 1 / 12)
        for row, segment_id in enumerate(network.ids)
        if (speed := speed_kmh(segment_id, hour))
    ]
    segment, time_ms, seconds = map(np.array, zip(*rows, strict=True))
    seconds *= np.random.default_rng(0).uniform(0.97, 1.03, len(rows))
    vehicle = np.arange(1, len(rows) + 1)
    history = Observations.of(segment, time_ms=time_ms, travel_time_s=seconds, vehicle=vehicle)
    return calibrate(network, History.of([history]), TIMEZONE, effort=0.1)


def weekday_mornings_are_slow(_, hour):
    return 20 if hour < 120 and 6 <= hour % 24 < 10 else 40


def crossings(network, hours, kmh):
    """Observations of a vehicle every two minutes, from west to east by the short cut."""
    random, rows, path = np.random.default_rng(0), [], ["1:1:2", SHORT_CUT, "2:3:4"]
    for trip in range(30 * hours):
        time_ms = MONDAY_MS + 120_000 * trip
        for segment_id, length_m in zip(path, network.length_m[network.rows(path)], strict=True):
            seconds = round(3.6 * length_m / kmh * random.uniform(0.9, 1.1), 3)
            time_ms += round(1000 * seconds)
            rows.append((segment_id, time_ms, seconds, f"van {trip % 40}"))
    return pl.DataFrame(
        rows, ["segment_id", "timestamp", "travel_time_s", "vehicle_id"], orient="row"
    )
