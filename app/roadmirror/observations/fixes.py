"""GPS fixes from files and from request bodies, through the same checks.

Both give frames of ``vehicle`` (a keyed hash), ``time_ms``, ``lat``, ``lon``, ``heading_deg`` and
``accuracy_m`` (either may be null), ``in_traffic``, ``own_time``, and ``index``, the row's place in
its file or request. ``own_time`` is false where a repeated position would be an old one: the time
is that of the feed or the request, or the fix reports that it is moving.
"""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.observations.formats.choice import file_rows, posted_rows
from roadmirror.observations.formats.points import read_degrees
from roadmirror.observations.quality_marks import out_of_traffic, reject_marked, says_it_moves
from roadmirror.observations.vehicle_ids import hash_vehicles, vehicle_names
from roadmirror.tables.files import read_files
from roadmirror.tables.flags import read_flags
from roadmirror.tables.kinds import FIXES, TIME_COLUMNS
from roadmirror.tables.numbers import read_numbers
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport, Rejection
from roadmirror.tables.rows import Rows
from roadmirror.tables.times import read_times_ms

Area: TypeAlias = Sequence[float] | Floats  # the network's west, south, east and north

_AREA_MARGIN_DEG = 0.1


def read_fixes(
    paths: Iterable[Path],
    options: ReadOptions,
    report: ReadReport,
    area: Area | None = None,
    rows: range | None = None,
) -> Iterator[pl.DataFrame]:
    """The fixes in files of any format, in chunks, with ``vehicle_id`` as well.

    ``rows`` reads only that part of one Parquet file, for a worker.
    """

    def check(rows: Rows) -> pl.DataFrame:
        return _check_fixes(rows, area, vehicle_key=b"")

    chunks = read_files(paths, FIXES, options, report, check, file_rows, window=rows)
    return (chunk for chunk in chunks if chunk.height)


def parse_fixes(
    body: bytes,
    content_type: str,
    options: ReadOptions,
    *,
    now_ms: int,
    vehicle_key: bytes,
    max_rows: int,
    area: Area | None = None,
) -> tuple[pl.DataFrame, list[Rejection]]:
    """The fixes in a request of any format, and the rejected rows."""
    rows = posted_rows(body, content_type, options, max_rows)
    return _check_fixes(rows, area, vehicle_key, now_ms).drop("vehicle_id"), rows.rejections()


def _check_fixes(
    rows: Rows, area: Area | None, vehicle_key: bytes, now_ms: int | None = None
) -> pl.DataFrame:
    reject_marked(rows)
    lat, lon = _coordinate(rows, "lat"), _coordinate(rows, "lon")
    _check_position(rows, lat, lon, area)
    stated = rows.text("vehicle_id")
    vehicle = hash_vehicles(stated, vehicle_key)
    time_ms = read_times_ms(rows, vehicle, now_ms)
    names = vehicle_names(rows, time_ms, lat, lon)
    if "oper" in rows.cells:  # Each operator numbers its own vehicles.
        names = (rows.trimmed("oper") + "/").fill_null("") + names
    if not names.equals(stated):
        vehicle = hash_vehicles(names, vehicle_key)
    own_time = _has_own_time(rows)
    _check_seconds(rows, own_time, vehicle, time_ms, lat, lon)
    heading = _optional(rows, "heading_deg", ceiling=360)
    accuracy = _optional(rows, "accuracy_m", ceiling=1000)
    columns = {
        "vehicle": vehicle,
        "time_ms": time_ms,
        "lat": lat,
        "lon": lon,
        # Receivers say "unknown" with values such as -1, and the position is good all the same.
        "heading_deg": np.where((heading >= 0) & (heading <= 360), heading % 360, np.nan),
        "accuracy_m": np.where(accuracy > 0, accuracy, np.nan),
        "in_traffic": _in_traffic(rows),
        "own_time": own_time & ~says_it_moves(rows),
        "index": rows.index,
    }
    return pl.DataFrame(
        [pl.Series(name, values[rows.good], nan_to_null=True) for name, values in columns.items()]
    ).with_columns(vehicle_id=names.filter(rows.good))


def _check_seconds(
    rows: Rows, own_time: Bools, vehicle: Ints, time_ms: Ints, lat: Floats, lon: Floats
) -> None:
    """A spreadsheet saves times without their seconds, and a vehicle is then in several places."""
    judged = rows.good & own_time
    if (time_ms[judged] % 60_000 == 0).sum() < 3:
        return
    table = pl.DataFrame({"vehicle": vehicle, "time_ms": time_ms, "lat": lat, "lon": lon})
    minutes, places = pl.col("time_ms").n_unique(), pl.struct("time_ms", "lat", "lon").n_unique()
    table = table.filter(judged).filter((pl.col("time_ms") % 60_000 == 0).all().over("vehicle"))
    cut = places > 1.1 * minutes + 1
    vehicles = table.group_by("vehicle").agg(cut=cut).filter("cut")["vehicle"]
    rows.reject(
        judged & np.isin(vehicle, vehicles.to_numpy()),
        "lost_seconds",
        lambda _: (
            "The vehicle's times are whole minutes, each with several positions, as after a "
            "spreadsheet has saved them. Export the fixes again with their seconds."
        ),
    )


def _in_traffic(rows: Rows) -> Bools:
    flags = read_flags(rows, "in_traffic")
    rows.reject(
        flags.garbled,
        "bad_in_traffic",
        lambda row: f"{rows.show('in_traffic', row)} is not true or false, 1 or 0, yes or no.",
    )
    return ~flags.no & ~out_of_traffic(rows)


def _has_own_time(rows: Rows) -> Bools:
    timed = np.any([rows.present(name) for name in TIME_COLUMNS], axis=0)
    return np.asarray(timed & ~read_flags(rows, "own_time").no)


def _optional(rows: Rows, name: str, ceiling: float) -> Floats:
    values, garbled = read_numbers(rows, name, ceiling)
    if garbled.any():
        rows.context.warn(f"values such as {rows.show(name, int(garbled.argmax()))} were not used.")
    return values


def _coordinate(rows: Rows, name: str) -> Floats:
    degrees = read_degrees(rows, name)
    rows.reject(~rows.present(name), "missing_position", lambda _: f"{name} is missing.")
    rows.reject(
        np.isnan(degrees),
        "bad_position",
        lambda row: f"{rows.show(name, row)} is not a number of degrees.",
    )
    return degrees


def _check_position(rows: Rows, lat: Floats, lon: Floats, area: Area | None) -> None:
    def place(row: int) -> str:
        return f"lat {lat[row]:.8g}, lon {lon[row]:.8g}"

    rows.reject(
        (lat == 0) & (lon == 0),
        "no_fix",
        lambda _: "The position is (0, 0), which receivers give when they have no fix.",
    )
    on_earth = _on_earth(lat, lon)
    swapped = ~on_earth & _on_earth(lon, lat)
    if area is not None and np.isfinite(area).all():
        swapped = ~_inside(area, lat, lon) & _inside(area, lon, lat)
    rows.reject(
        swapped,
        "swapped_coordinates",
        lambda row: (
            f"Latitude and longitude look swapped in {place(row)}. "
            "Exchange them, or for a file give --column lat=lon --column lon=lat."
        ),
    )
    rows.reject(~on_earth, "bad_position", lambda row: f"{place(row)} is not in WGS 84 degrees.")


def _on_earth(lat: Floats, lon: Floats) -> Bools:
    return (np.abs(lat) <= 90) & (np.abs(lon) <= 180)


def _inside(area: Area, lat: Floats, lon: Floats) -> Bools:
    west, south, east, north = np.add(area, np.array([-1, -1, 1, 1]) * _AREA_MARGIN_DEG)
    return np.asarray((west <= lon) & (lon <= east) & (south <= lat) & (lat <= north))
