"""How often route intervals hold the measured sums, on Aarhus.

The model is calibrated on the first 28 days and judged on the five that follow. At the start of a
slot a vehicle sets out along random connected links, and each link costs it the time that was
measured in the slot in which it gets there. The engine has seen none of those readings.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.report import print_table
from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.engine.engine import Engine
from roadmirror.model.model import Model
from roadmirror.network.segment_files import read_network
from roadmirror.observations.batch import Observations
from roadmirror.observations.parsing import read_observations
from roadmirror.routing.routes import Planner
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport

DAY_MS = 86_400_000
HISTORY_DAYS = 28
LINKS = range(3, 11)
TRIES = 200


def calibrated(
    folder: Path, days: int = HISTORY_DAYS, effort: float = 1.0
) -> tuple[Model, Observations]:
    """A model of the history's last so many days, and the readings of the days that follow."""
    options = ReadOptions(timezone="UTC")
    network = read_network(folder / "segments.csv", options)
    chunks = read_observations([folder / "travel_times.parquet"], network, options, ReadReport())
    readings = Observations.concat(list(chunks))
    day = readings.time_ms // DAY_MS - readings.time_ms.min() // DAY_MS - HISTORY_DAYS
    history = History.of([readings[(day >= -days) & (day < 0)]])
    return calibrate(network, history, "Europe/Copenhagen", effort=effort), readings[day >= 0]


def trips(model: Model, live: Observations, revealed: float, every: int) -> pl.DataFrame:
    """Predicted and measured times of a trip of each length, from every so many slots."""
    rng = np.random.default_rng(0)
    slot = live.time_ms // model.slot_ms
    first = int(slot.min())
    measured_s = np.full((slot.max() - first + 1, len(model.network)), np.nan)
    measured_s[slot - first, live.segment] = live.travel_time_s

    engine, rows = Engine(model), []
    engine.add(live[rng.random(len(live)) < revealed])
    for step in range(every, len(measured_s), every):
        # A millisecond early, since a slot's readings carry the time of its start.
        planner = Planner(engine.cycle((first + step) * model.slot_ms - 1), 1 / 60_000)
        for links in LINKS:
            for path, total_s in _walk(model, measured_s[step:], links, rng):
                route = planner.along(model.network.ids.gather(path).to_list())
                rows.append(_judged(route, total_s))
    return pl.DataFrame(rows)


def _walk(model, measured_s, links, rng) -> Iterator[tuple[list[int], float]]:
    """At most one path that visits no junction twice and was measured all the way."""
    junctions = model.network.junctions
    for _ in range(TRIES):
        path, elapsed_s, onward = [], 0.0, np.arange(len(junctions))
        while len(path) < links and (slot := int(1000 * elapsed_s // model.slot_ms)) < len(
            measured_s
        ):
            onward = onward[np.isfinite(measured_s[slot, onward])]
            if not len(onward):
                break
            path.append(int(rng.choice(onward)))
            elapsed_s += measured_s[slot, path[-1]]
            onward = np.flatnonzero(junctions[:, 0] == junctions[path[-1], 1])
            onward = onward[~np.isin(junctions[onward, 1], junctions[path, 0])]
        if len(path) == links:
            yield path, elapsed_s
            return


def _judged(route, measured_s: float) -> dict[str, float]:
    error_s = measured_s - route.travel_time_s
    bound = "travel_time_high_s" if error_s > 0 else "travel_time_low_s"
    spread_s = abs(route.hops[bound] - route.hops["travel_time_s"])
    return {
        "links": len(route.segment),
        "held": route.low_s <= measured_s <= route.high_s,
        "below": measured_s < route.low_s,
        "above": measured_s > route.high_s,
        "independent": bool(abs(error_s) <= np.linalg.norm(spread_s)),
        "summed": bool(abs(error_s) <= spread_s.sum()),
        "error": abs(error_s) / measured_s,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=3, help="slots between departures")
    every = parser.parse_args().every
    model, live = calibrated(Path(os.environ["ROADMIRROR_TEST_DATA"], "aarhus"))
    header = ["Links", "Trips", "Held", "Below", "Above", "If independent", "If summed", "Error"]
    for revealed in (0.05, 0.2):
        table = trips(model, live, revealed, every)
        figures = [pl.len(), pl.exclude("links").mean()]
        by_length = table.group_by("links").agg(figures).sort("links").rows()
        rows = [*by_length, ("all", *table.select(figures).row(0))]
        cells = [[links, count, *(f"{x:.1%}" for x in shares)] for links, count, *shares in rows]
        print_table(
            f"Route intervals on Aarhus, {revealed:.0%} of readings revealed", header, cells
        )


if __name__ == "__main__":
    main()
