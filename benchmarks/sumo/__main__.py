"""``python -m benchmarks.sumo``, with ``ROADMIRROR_TEST_DATA`` set. It takes several minutes."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.city.releases import EARLIER
from benchmarks.matching.peer import run_fastmm
from benchmarks.report import print_table
from benchmarks.sumo import paths, predictions, vans
from benchmarks.sumo.earlier import match_earlier
from benchmarks.sumo.scenario import Morning, Town
from roadmirror.network.osm import read_osm

_TOWNS = {"Krems": ("krems.osm.gz", 3600), "Helsinki": ("Helsinki.osm.pbf", 1800)}  # trips an hour
# The matchers' constants were chosen on days up to 100. In Helsinki, one day's share of true paths
# strays by a point or more at sparse fixes, so several days are averaged.
_PATH_DAYS, _VAN_DAY = range(101, 106), 101
_EARLIER_LONGEST_S = 150  # The earlier release ends a trace at any longer step.
_FASTMM = {"max_candidates": 16, "gps_error": 50, "reverse_tolerance": 60}
_FASTMM_REACH_M = 4000


def _scores(town: Town, mornings: list[Morning], matched: list[pl.DataFrame]) -> list[str]:
    """Over all mornings: the share on the true path, the share found, and the timing error."""
    scores = [paths.score_paths(town, *each) for each in zip(mornings, matched, strict=True)]
    shares = np.mean([(score.on_true_path, score.found) for score in scores], axis=0)
    cells = [f"{share:.1%}" for share in shares]
    if "travel_time_s" in matched[0]:
        cells.append(f"{np.mean(list(map(paths.timing_error_s, mornings, matched))):.1f}")
    return cells


def judge_paths(towns: dict[str, Town]) -> None:
    rows = []
    for name, town in towns.items():
        mornings = [town.simulate(day, 3600, _TOWNS[name][1]) for day in _PATH_DAYS]
        for period_s in (1, 10, 30, 60, 120, 180):
            fixes = [town.fixes(morning, period_s) for morning in mornings]
            ours = [paths.as_table(paths.match(town, each)) for each in fixes]
            by_peer = [
                run_fastmm(town.network, each, _FASTMM_REACH_M, **_FASTMM).matched for each in fixes
            ]
            sides = [ours, by_peer]
            if period_s <= _EARLIER_LONGEST_S:
                sides.append(match_earlier(town.network.segments, fixes))
            cells = [", ".join(_scores(town, mornings, side)) for side in sides]
            rows.append((name, period_s, *cells, *[""] * (3 - len(cells))))
    print_table(
        "Against SUMO's paths: the length on the true path, that found, and the timing error in s",
        ["Town", "Seconds between fixes", "roadmirror", "fastmm", EARLIER],
        rows,
    )


def judge_stops(town: Town, trips_per_hour: int) -> None:
    driven = town.simulate(_VAN_DAY, 3600, trips_per_hour).truth["segment"].to_numpy()
    use = np.bincount(driven, minlength=len(town.network)) * (town.network.length_m > 100)
    rounds = vans.simulate(town, _VAN_DAY, trips_per_hour // 3, works=int(use.argmax()))
    print_table(
        "Simulated vans: waits of two minutes or more that are reported as traffic",
        ["Seconds between fixes", "Deliveries, unjudged", "Judged", "Queues, unjudged", "Judged"],
        (
            (period_s, *(f"{share:.0%}" for share in vans.score(town, rounds, period_s)))
            for period_s in (10, 30, 60)
        ),
    )


def judge_predictions(town: Town, history_days: int, test_days: int) -> None:
    cells = predictions.compare(town, *predictions.simulate(town, history_days, test_days))
    groups = {
        "All": cells,
        "No report for 15 minutes": cells.filter(pl.col("age_s").fill_nan(1e9) >= 900),
        "At over twice the median": cells.filter(pl.col("true_s") > 2 * pl.col("median_s")),
    }
    errors = (pl.col("predicted_s", "median_s", "limit_s") - pl.col("true_s")).abs().mean()
    print_table(
        "Mean absolute error in seconds, on segments with no report in the slot",
        ["Segments", "Segment-slots", "roadmirror", "Time-of-day median", "Speed limits"],
        (
            (name, f"{group.height:,}", *(f"{error:.2f}" for error in group.select(errors).row(0)))
            for name, group in groups.items()
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--history-days", type=int, default=10)
    parser.add_argument("--test-days", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="keep SUMO's output here, and use it again")
    arguments = parser.parse_args()
    extracts = Path(os.environ["ROADMIRROR_TEST_DATA"]) / "osm"
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        towns = {
            name: Town(read_osm(extracts / extract), folder / name.lower())
            for name, (extract, _) in _TOWNS.items()
        }
        judge_paths(towns)
        judge_stops(towns["Krems"], _TOWNS["Krems"][1])
        judge_predictions(towns["Krems"], arguments.history_days, arguments.test_days)


if __name__ == "__main__":
    main()
