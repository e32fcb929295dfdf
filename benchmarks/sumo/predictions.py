"""Predictions from a tenth of the vehicles, judged by the travel times of all of them."""

import numpy as np
import polars as pl

from benchmarks.sumo.paths import as_table, match
from benchmarks.sumo.scenario import DAY_MS, Morning, Town
from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.engine.playback import play
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations

FIX_PERIOD_S = 10
MORNING_S = 5400
TRIPS_PER_HOUR = 3000
INCIDENTS = 3

_SLOT_MS = 300_000
_MEDIAN_SLOTS = 3  # The time-of-day median pools this many slots on either side.
_SLOT = (pl.col("time_ms") % DAY_MS // _SLOT_MS).alias("slot")


def simulate(town: Town, history_days: int, test_days: int) -> tuple[list[Morning], list[Morning]]:
    """Only the test days have incidents, each on one of the hundred busiest segments over 50 m."""
    past = [town.simulate(day, MORNING_S, TRIPS_PER_HOUR) for day in range(history_days)]
    load = np.bincount(past[0].truth["segment"], minlength=len(town.network))
    busy = np.argsort(-load * (town.network.length_m > 50), kind="stable")[:100]
    tests = []
    for day in range(history_days, history_days + test_days):
        incidents = np.random.default_rng(day).choice(busy, INCIDENTS, replace=False).tolist()
        tests.append(town.simulate(day, MORNING_S, TRIPS_PER_HOUR, incidents))
    return past, tests


def compare(town: Town, past: list[Morning], tests: list[Morning]) -> pl.DataFrame:
    """A row for each segment and slot that some vehicle drove and no probe reported.

    ``true_s`` is the mean over all vehicles that left the segment in that slot.
    """
    history = Observations.concat([match(town, town.fixes(day, FIX_PERIOD_S)) for day in past])
    model = calibrate(town.network, History.of([history]), "UTC", _SLOT_MS)
    limit_s = 3.6 * town.network.length_m / town.network.segments["free_flow_kmh"].to_numpy()
    cells = pl.concat(_unobserved(town, model, morning) for morning in tests)
    cells = cells.with_columns(limit_s=limit_s[cells["segment"].to_numpy()])
    readings = as_table(history).with_columns(_SLOT)
    shifts = range(-_MEDIAN_SLOTS, _MEDIAN_SLOTS + 1)
    pooled = pl.concat(readings.with_columns(pl.col("slot") + shift) for shift in shifts)
    median = pl.col("travel_time_s").median()
    return (
        cells.join(pooled.group_by("segment", "slot").agg(near=median), ["segment", "slot"], "left")
        .join(readings.group_by("segment").agg(all_day=median), "segment", "left")
        .with_columns(median_s=pl.coalesce("near", "all_day", "limit_s"))
    )


def _unobserved(town: Town, model: Model, morning: Morning) -> pl.DataFrame:
    live = match(town, town.fixes(morning, FIX_PERIOD_S))
    end_ms = morning.start_ms + 1000 * morning.duration_s
    predicted = pl.concat(
        pl.DataFrame({"predicted_s": slot.travel_time_s, "age_s": slot.observed_age_s})
        .with_columns(segment=pl.int_range(pl.len(), dtype=pl.Int32), time_ms=slot.time_ms)
        .with_columns(_SLOT)
        for slot in play(model, live, morning.start_ms, end_ms, min_vehicles=1)
    )
    truth = morning.truth.drop_nulls().group_by("segment", _SLOT)
    return (
        truth.agg(true_s=pl.col("travel_time_s").mean())
        .join(as_table(live).with_columns(_SLOT), ["segment", "slot"], "anti")
        .join(predicted, ["segment", "slot"])
    )
