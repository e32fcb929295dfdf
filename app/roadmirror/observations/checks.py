"""What makes a row an observation: a known segment, a time, and a value that a vehicle can give."""

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.network.compound_ids import segment_ids
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.observations.quality_marks import reject_marked
from roadmirror.observations.vehicle_ids import hash_vehicles
from roadmirror.tables.kinds import MEASURES, METRES_PER_SECOND, SECONDS
from roadmirror.tables.numbers import read_numbers
from roadmirror.tables.rows import Rows, quote
from roadmirror.tables.times import read_times_ms

# Only what no traffic can give is impossible. Wild but possible values are the model's to weigh.
MAX_SPEED_KMH = 400
MAX_TRAVEL_TIME_S = 24 * 3600
_MAX_COUNT = 1_000_000
_MAX_DISAGREEMENT = 2.0
_PLAUSIBLE = {"s": 20_000, "min": 300, "ms": 20_000_000}  # for telling 1.234 from 1,234


def check_observations(
    rows: Rows, network: Network, vehicle_key: bytes, now_ms: int | None = None
) -> Observations:
    """The good rows. The others are rejected, each at its first fault."""
    segment = _segments(rows, network)
    reject_marked(rows)
    count = _counts(rows)
    travel_time_s = _travel_times(rows, network.length_m[segment])
    time_ms = read_times_ms(rows, segment, now_ms, _zones(rows, network, segment))
    good: Bools | slice = slice(None) if rows.good.all() else rows.good
    vehicle: Ints | int = 0
    if "vehicle_id" in rows.cells:
        vehicle = hash_vehicles(rows.text("vehicle_id"), vehicle_key)[good]
    return Observations.of(segment[good], time_ms[good], travel_time_s[good], count[good], vehicle)


def _segments(rows: Rows, network: Network) -> Ints:
    rows.context.warn_if_guessed("segment_id")
    ids = segment_ids(rows)
    segment = network.rows(ids)
    unknown = np.flatnonzero(segment < 0)
    if not len(unknown):
        return segment
    rows.reject(ids.is_null().to_numpy(), "missing_segment", lambda _: "segment_id is missing.")
    segment = segment.copy()
    # Outer spaces, and accents that are stored apart from their letters, make no other id.
    trimmed = ids.gather(unknown).str.strip_chars()
    for form in ("NFC", "NFD", "NFKC"):
        segment[unknown] = np.maximum(segment[unknown], network.rows(trimmed.str.normalize(form)))
        if trimmed.str.len_bytes().equals(trimmed.str.len_chars()):  # ASCII has only one form.
            break
    example = quote(network.ids[0])
    rows.reject(
        segment < 0,
        "unknown_segment",
        lambda row: (
            f"The network has no segment {quote(ids[row])}. "
            f"Its ids are exact text, such as {example}."
        ),
    )
    return segment


def _zones(rows: Rows, network: Network, segment: Ints) -> pl.Series | None:
    """Each row's zone in a network that spans several, unless the user names quite another."""
    if "timezone" not in network.segments.columns:
        return None
    zones, stated = network.segments["timezone"], rows.context.options.timezone
    return zones.gather(segment) if stated is None or stated in zones else None


def _counts(rows: Rows) -> Floats:
    if "count" not in rows.cells:
        return np.ones(len(rows))
    count, garbled = read_numbers(rows, "count", ceiling=_MAX_COUNT)
    rows.reject(count == 0, "no_vehicles", lambda _: "count is 0, so nothing was measured.")
    rows.reject(
        garbled | (count < 0) | (count > _MAX_COUNT),
        "bad_count",
        lambda row: f"{rows.show('count', row)} is not a number of vehicles.",
    )
    return np.fmax(np.rint(count), 1)


def measure_columns(rows: Rows) -> dict[str, str]:
    """The columns that may hold a row's value, the most trusted first, with what each holds."""
    options = rows.context.options
    found = {name: name for name in MEASURES if name in rows.cells}
    if "speed" in rows.cells and options.speed_unit:
        found["speed"] = f"speed_{options.speed_unit}"
    if "travel_time" in rows.cells and (rows.context.is_request or not found):
        found["travel_time"] = "travel_time_s"
        rows.context.warn(
            f"{quote(rows.context.headers['travel_time'])} names no unit and was read as seconds. "
            "If it holds minutes, give --column travel_time_min=HEADER."
        )
    return {name: found[name] for name in rows.among(found)}


def _travel_times(rows: Rows, length_m: Floats) -> Floats:
    measures = measure_columns(rows)
    if measures:
        rows.context.not_used({*MEASURES, "speed", "travel_time"} - measures.keys())
    travel_time_s = np.full(len(rows), np.nan)
    for name, holds in measures.items():
        travel_time_s = _add_measure(rows, name, holds, length_m, travel_time_s)
    missing = np.isnan(travel_time_s)
    if not missing.any():
        return travel_time_s
    if (
        "speed" in rows.cells
        and "speed" not in measures
        and (rows.context.is_request or not measures)
    ):
        rows.reject(
            missing & rows.present("speed"),
            "missing_unit",
            lambda row: (
                f"{rows.show('speed', row)} has no unit. Name it speed_kmh, speed_mph or "
                "speed_mps, or give --speed-unit kmh, mph or mps."
            ),
        )
    for name in measures:
        _reject_unreadable(rows, name, missing & rows.present(name))
    rows.reject(
        missing,
        "missing_value",
        lambda _: "There is no travel_time_s, speed_kmh, speed_mph or speed_mps.",
    )
    return travel_time_s


def _reject_unreadable(rows: Rows, name: str, where: Bools) -> None:
    rows.reject(
        where, "not_a_number", lambda row: f"{rows.show(name, row)} is not a finite number."
    )


def _add_measure(rows: Rows, name: str, holds: str, length_m: Floats, so_far: Floats) -> Floats:
    """Fill in the travel times that are still open from one more column."""
    unit = holds.rpartition("_")[2]
    values, garbled = read_numbers(rows, name, _PLAUSIBLE.get(unit, MAX_SPEED_KMH))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        if unit in SECONDS:
            seconds = values * SECONDS[unit]
        else:
            seconds = length_m / (values * METRES_PER_SECOND[unit])
        speed_kmh = length_m / seconds * 3.6
    is_open = np.isnan(so_far)
    _reject_unreadable(rows, name, is_open & garbled)
    rows.reject(
        is_open & (values == 0),
        "zero_value",
        lambda _: f"{name} is 0, which marks a missing measurement.",
    )
    rows.reject(
        is_open & (values < 0), "negative_value", lambda row: f"{rows.show(name, row)} is negative."
    )
    rows.reject(
        is_open & ((speed_kmh > MAX_SPEED_KMH + 1e-6) | (seconds > MAX_TRAVEL_TIME_S)),
        "impossible_value",
        lambda row: (
            f"{rows.show(name, row)} means {seconds[row]:.6g} s for {length_m[row]:.6g} m, or "
            f"{speed_kmh[row]:.4g} km/h. The limits are {MAX_SPEED_KMH} km/h and 24 hours."
        ),
    )
    if is_open.all():
        return seconds
    apart = np.maximum(seconds, so_far) / _MAX_DISAGREEMENT > np.minimum(seconds, so_far)
    rows.reject(
        (values > 0) & apart,
        "conflicting_values",
        lambda row: (
            f"{rows.show(name, row)} means {seconds[row]:.6g} s, but the row also gives "
            f"{so_far[row]:.6g} s. Keep one, or name the right one with --column."
        ),
    )
    return np.where(is_open, seconds, so_far)
