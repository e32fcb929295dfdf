"""How well other taxis' trips are timed in San Francisco: beside the rivals, and part by part.

A fleet's first 16 days calibrate a model. On the four days that follow, each trip is timed at the
start of the five-minute slot in which it leaves, from the fleet's traversals that had ended a
minute before. The rivals' answers come with the data, and were made by the same rules.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks import san_francisco
from benchmarks.report import print_table
from roadmirror.calibration.fleet.backtest import KNOWN_AFTER_MS, backtest
from roadmirror.calibration.fleet.pipeline import calibrate_fleet
from roadmirror.calibration.fleet.scores import TripEstimates
from roadmirror.calibration.fleet.traversals import Traversals, Trips
from roadmirror.calibration.fleet.trip_fitting import Examples
from roadmirror.calibration.history import History, no_progress
from roadmirror.calibration.pipeline import calibrate
from roadmirror.engine.engine import Engine
from roadmirror.ising.graph import IsingGraph
from roadmirror.matching.whole_files import traversals_in
from roadmirror.model.model import Model
from roadmirror.network.osm import read_osm
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.routing.routes import Planner
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport

LIVE_FROM_MS = 1000 * san_francisco.LIVE_FROM_S


class Trial(NamedTuple):
    title: str
    cabs: int
    fares_only: bool = True
    has_history: bool = True


TRIALS = {
    "large": Trial("400 cabs", 400),
    "small": Trial("50 cabs", 50),
    "raw": Trial("100 cabs, with the time between fares", 100, fares_only=False),
    "cold": Trial("100 cabs, no history", 100, has_history=False),
}


def streets() -> Network:
    return read_osm(san_francisco.folder() / "network.osm.pbf")


def matched(network: Network, fixes: pl.DataFrame) -> Observations:
    """In time order."""
    with tempfile.TemporaryDirectory() as folder:
        fixes.write_parquet(path := Path(folder, "fixes.parquet"))
        rows = Observations.concat(
            [*traversals_in([path], network, ReadOptions(), ReadReport(), b"")]
        )
    return rows[np.argsort(rows.time_ms, kind="stable")]


def as_trips(model: Model, table: pl.DataFrame) -> Trips:
    """Each as a vehicle of its own, which spends its time evenly on its segments."""
    sizes = table["segment_ids"].list.len().to_numpy().astype(int)
    first, number = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
    seconds = (table["duration_s"].to_numpy() / sizes)[number]
    leave_s = table["departure_s"].to_numpy()[number]
    leave_ms = 1000 * leave_s + (1000 * seconds.astype(np.float32)).astype(int) * (
        np.arange(len(number)) - first[number] + 1
    )
    segment = model.network.rows(table["segment_ids"].explode())
    rows = Observations.of(segment, leave_ms, seconds, vehicle=number + 1)
    return Trips(Traversals.of(rows, model), first, sizes)


def by_ends_s(model: Model, heard: Observations, table: pl.DataFrame) -> list[float]:
    engine, fed, times_s = Engine(model), 0, []
    for depart_s, origin, goal in table.select("departure_s", "origin", "destination").iter_rows():
        now_ms = 1000 * depart_s // model.slot_ms * model.slot_ms
        due = int(np.searchsorted(heard.time_ms, now_ms - KNOWN_AFTER_MS))
        engine.add(heard[fed:due])
        snapshot, fed = engine.cycle(now_ms), due
        planner = Planner(snapshot, (1000 * depart_s - now_ms) / 60_000)
        times_s.append(planner.between(tuple(origin), tuple(goal)).travel_time_s)
    return times_s


def parts(model: Model, history: Observations, heard: Observations, trips: Trips) -> dict:
    """The answers as each part is added. Without messages, the weights are fitted anew."""
    blank = calibrate(model.network, None, model.timezone)
    no_edges, pairs = IsingGraph(len(model.network), [], []), model.graph.edges
    silent = calibrate_fleet(blank, pairs, no_edges, 0.5, no_progress, history)
    silent = replace(
        model, graph=no_edges, learnt_delays=replace(model.delays, weights=silent.delays.weights)
    )
    alone, played = (backtest(some, heard, trips) for some in (silent, model))
    local = np.array([1, 1, 0, 0], np.float32)

    def summed_s(played, weights):
        return Examples.of(played, model.trips.factors, weights).sum_s

    return {
        "Typical times, with turns": summed_s(played, None),
        "and each segment's own readings": summed_s(alone, silent.delays.weights * local),
        "and BP's messages": summed_s(played, model.delays.weights * local),
        "and the district's and the city's delay": summed_s(played, model.delays.weights),
        "and the trip model": TripEstimates.of(played).median_s,
        "All but BP's messages, before the trip model": summed_s(alone, silent.delays.weights),
    }


def plot(table: pl.DataFrame, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (by_hour, by_news) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    clock = pl.from_epoch("departure_s").dt.convert_time_zone(san_francisco.TIMEZONE)
    news = 100 * (pl.col("roadmirror") / pl.col("typical") - 1)
    table = table.with_columns(hour=clock.dt.hour() // 2 * 2 + 1, news=news)
    table = table.with_columns(group=pl.col("news").rank("ordinal").sub(1) * 16 // table.height)
    lines = {
        "rival: time-of-day means": ("Time-of-day means", "#7d8694"),
        "rival: boosted trees": ("Boosted trees", "#d98c00"),
        "roadmirror": ("roadmirror", "#0072b2"),
    }
    for axes, key, x in ((by_hour, "hour", "hour"), (by_news, "group", "news")):
        errors = [(pl.col(name) - pl.col("duration_s")).abs().mean() for name in lines]
        means = table.group_by(key).agg(pl.col(x).mean().alias("x"), *errors).sort("x")
        for name, (label, colour) in lines.items():
            axes.plot(means["x"], means[name], ".-", color=colour, label=label)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylim(bottom=0)
    by_hour.set(
        xlabel="Hour of departure", ylabel="Mean absolute error (s)", xticks=range(0, 25, 4)
    )
    by_news.set(xlabel="How far live data moves the trip from typical (%)")
    by_hour.legend(frameon=False)
    figure.savefig(path, dpi=110)


def run(name: str, network: Network, picture: Path | None) -> None:
    trial, table = TRIALS[name], san_francisco.trips(days=4)
    rivals = pl.read_parquet(san_francisco.folder() / "rivals.parquet").filter(trial=name)
    rivals = rivals.select(column for column in rivals if column.null_count() < rivals.height)
    table = table.join(rivals, on="trip", maintain_order="left")
    fixes = san_francisco.fixes(trial.cabs, fares_only=trial.fares_only)
    if not trial.has_history:
        fixes = fixes.filter(pl.col("timestamp") >= san_francisco.LIVE_FROM_S)
    rows = matched(network, fixes)
    history, heard = rows[rows.time_ms < LIVE_FROM_MS], rows[rows.time_ms >= LIVE_FROM_MS]
    source = History.of([history]) if trial.has_history else None
    model = calibrate(network, source, san_francisco.TIMEZONE)

    trips = as_trips(model, table)
    answers = TripEstimates.of(backtest(model, heard, trips))
    table = table.with_columns(roadmirror=answers.median_s, typical=answers.typical_s)
    doors = table.filter(pl.col("rival doors").is_not_nan())
    doors = doors.with_columns(roadmirror=np.array(by_ends_s(model, heard, doors)))

    def figures(column: str) -> tuple[str, ...]:
        unusual = table.filter("unusual")
        return *san_francisco.error_and_bias(table, column), san_francisco.error_and_bias(
            unusual, column
        )[0]

    names = [column for column in table.columns if column.startswith("rival: ")]
    lines = [(name, *figures(name)) for name in (*names, "typical", "roadmirror")]
    for column in ("rival doors", "roadmirror"):
        lines.append((f"{column}, by the ends", *san_francisco.error_and_bias(doors, column), ""))
    title = f"{trial.title}: the interval holds {answers.within_interval:.0%}"
    print_table(title, ["Method", "Error", "Bias", "Error when unusual"], lines)
    if trial.has_history and trial.fares_only:
        steps = parts(model, history, heard, trips)
        table = table.with_columns(**steps)
        header = ["Parts", "Error", "Bias", "Error when unusual"]
        print_table(trial.title, header, [(step, *figures(step)) for step in steps])
    if picture and name == "large":
        plot(table, picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trial", choices=TRIALS, action="append")
    parser.add_argument("--plot", type=Path, help="draw the large fleet's errors into this PNG")
    arguments, network = parser.parse_args(), streets()
    for name in arguments.trial or TRIALS:
        run(name, network, arguments.plot)


if __name__ == "__main__":
    main()
