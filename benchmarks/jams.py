"""How far jams can be trusted, by what hidden cabs met next: with BP's messages and without.

The history of 400 cabs calibrates a model. On the two days that follow, 200 of them report, and
the other 200 are hidden witnesses. Each quarter of an hour, the listed jams are compared with the
witnesses' next quarter of an hour.

Confirmed: of the jams that witnesses drove, the share where they took 1.25 times the usual or more.
Found: of the seconds that witnesses lost in hold-ups, the share that lies in listed jams. A hold-up
is a segment that two or more of them drove, each taking at least twice the usual.

Choose a rule with --history, which leaves the live days unseen. It plays each day of the history on
a model that was calibrated without it, and each half of the fleet reports in turn.
"""

import argparse
from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
import polars as pl

from benchmarks import san_francisco
from benchmarks.fleet import matched, streets
from benchmarks.report import print_table
from benchmarks.san_francisco import DAY_S, LIVE_FROM_S, TIMEZONE
from roadmirror.calibration import couplings
from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.calibration.traversals import Traversals
from roadmirror.closures import Closures
from roadmirror.engine.engine import Engine
from roadmirror.engine.spreading import DEFAULT_MIN_VEHICLES
from roadmirror.jams.tracking import next_jams
from roadmirror.matching.live import LiveMatcher
from roadmirror.model.model import Model
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.routing.hops import Paths

CABS, REPORTING_CABS = 400, 200
HISTORY_DAYS, LIVE_DAYS, FOLDS = 16, 2, 4
HISTORY_FROM_S = LIVE_FROM_S - HISTORY_DAYS * DAY_S
DAYS_OFF = 0, 1, 7, 8, 9, 14, 15  # of the history: the weekends and Memorial Day
QUARTER_S = 900
CONFIRMING_RATIO, HOLD_UP_RATIO = 1.25, 2
LEAST_DRIVEN_S = 20  # Witnesses drove a jam if their usual time in it adds up to this.
COLUMNS = ["Jams", "Listings", "Driven", "Confirmed", "Found"]


def matched_live(
    model: Model, fixes: pl.DataFrame, from_s: int, days: int
) -> Iterator[tuple[int, Observations]]:
    """The end of each slot, and the traversals that a server's matcher has settled by then."""
    fixes = fixes.filter(pl.col("timestamp").is_between(from_s, from_s + days * DAY_S)).select(
        "lat",
        "lon",
        time_ms=1000 * pl.col("timestamp"),
        vehicle=pl.col("vehicle_id").cast(pl.Int64) + 1,
        heading_deg=pl.lit(None, pl.Float64),
        accuracy_m=pl.lit(None, pl.Float64),
        in_traffic=pl.lit(1, pl.Int64),
        own_time=pl.lit(1, pl.Int64),
    )
    matcher, tracks = LiveMatcher(model.network), {}
    for now_ms in range(1000 * from_s, 1000 * (from_s + days * DAY_S), model.slot_ms):
        new = fixes.filter(pl.col("time_ms").is_between(now_ms - model.slot_ms, now_ms, "left"))
        step = matcher.step(new, tracks, now_ms)
        tracks = {vehicle: track for vehicle, track in (tracks | step.tracks).items() if track}
        yield now_ms, step.observations


def listed_jams(model: Model, slots: list[tuple[int, Observations]]) -> pl.DataFrame:
    """A row for each segment of each jam that is listed at the start of a quarter of an hour."""
    engine, jams, rows = Engine(model), (), []
    for now_ms, observations in slots:
        engine.add(observations)
        snapshot = engine.cycle(now_ms)
        jams = next_jams(jams, snapshot, engine.votes, Closures(), DEFAULT_MIN_VEHICLES)
        if now_ms % (1000 * QUARTER_S) == 0:
            quarter = now_ms // (1000 * QUARTER_S)
            rows += [(quarter, jam.id, each) for jam in jams for each in jam.segment_ids]
    schema = {"quarter": pl.Int32, "jam": pl.String, "segment_id": pl.String}
    return pl.DataFrame(rows, schema, orient="row")


def as_witnesses(model: Model, slots: list[tuple[int, Observations]]) -> pl.DataFrame:
    """Some cabs' traversals, each with the model's usual time for its hour and its turns."""
    traversals = Traversals.of(Observations.concat([rows for _, rows in slots]), model)
    rows = traversals.rows
    paths = Paths(rows.segment, traversals.turn, np.flatnonzero(~traversals.follows))
    return pl.DataFrame(
        {
            "segment_id": model.network.ids.gather(rows.segment),
            "cab": rows.vehicle,
            "epoch_s": (rows.time_ms // 1000).astype(np.int32),
            "seconds": rows.travel_time_s,
            "usual_s": model.mean_at(rows.segment, traversals.slot)
            * paths.turn_factors(model.turns),
        }
    )


def counts(jams: pl.DataFrame, witnesses: pl.DataFrame) -> dict[str, float]:
    """What ``figures`` needs. The counts of several runs can be added up."""
    seconds, usual_s, where = pl.col("seconds"), pl.col("usual_s"), ["quarter", "segment_id"]
    witnesses = witnesses.with_columns(quarter=pl.col("epoch_s") // QUARTER_S)
    sums = (
        jams.join(witnesses, on=where).group_by("quarter", "jam").agg(seconds.sum(), usual_s.sum())
    )
    driven = sums.filter(usual_s >= LEAST_DRIVEN_S)
    is_hold_up = (pl.col("cab").n_unique() >= 2) & (seconds >= HOLD_UP_RATIO * usual_s).all()
    by_segment = witnesses.group_by(where).agg(lost_s=(seconds - usual_s).sum(), held=is_hold_up)
    hold_ups = by_segment.filter("held")
    return {
        "jams": jams["jam"].n_unique(),
        "listings": jams.n_unique(["quarter", "jam"]),
        "driven": driven.height,
        "confirmed": driven.filter(seconds >= CONFIRMING_RATIO * usual_s).height,
        "lost_s": hold_ups["lost_s"].sum(),
        "found_s": hold_ups.join(jams, on=where, how="semi")["lost_s"].sum(),
    }


def figures(runs: pl.DataFrame) -> list[str]:
    """The ``COLUMNS``, from a row of ``counts`` for each run."""
    total = runs.sum().row(0, named=True)
    shares = total["confirmed"] / total["driven"], total["found_s"] / total["lost_s"]
    whole = (str(total[name]) for name in ("jams", "listings", "driven"))
    return [*whole, *(f"{share:.1%}" for share in shares)]


def on_live_days(network: Network, history: Observations) -> dict[str, pl.DataFrame]:
    model = calibrate(network, History(history), TIMEZONE)
    slots = [*matched_live(model, san_francisco.fixes(REPORTING_CABS), LIVE_FROM_S, LIVE_DAYS)]
    witnesses = pl.read_parquet(san_francisco.folder() / "witnesses.parquet")
    return {"Live days": pl.DataFrame([counts(listed_jams(model, slots), witnesses)])}


def on_history(network: Network, history: Observations) -> dict[str, pl.DataFrame]:
    is_second = pl.col("vehicle_id").cast(pl.Int64) >= REPORTING_CABS
    halves = [san_francisco.fixes(CABS).filter(half) for half in (~is_second, is_second)]
    day_of_row, runs = (history.time_ms // 1000 - HISTORY_FROM_S) // DAY_S, []
    for fold in range(FOLDS):
        model = calibrate(network, History(history[day_of_row % FOLDS != fold]), TIMEZONE)
        for day in range(fold, HISTORY_DAYS, FOLDS):
            both = [
                [*matched_live(model, half, HISTORY_FROM_S + day * DAY_S, 1)] for half in halves
            ]
            for reporting, hidden in (both, both[::-1]):
                found = counts(listed_jams(model, reporting), as_witnesses(model, hidden))
                runs.append({"day": day} | found)
    table, is_off = pl.DataFrame(runs), pl.col("day").is_in(DAYS_OFF)
    by_day = {f"Day {day + 1}": table.filter(day=day) for day in range(HISTORY_DAYS)}
    return {"Working days": table.filter(~is_off), "Days off": table.filter(is_off)} | by_day


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--history", action="store_true", help="score the history's days")
    play = on_history if parser.parse_args().history else on_live_days
    network = streets()
    history = matched(network, san_francisco.fixes(CABS).filter(pl.col("timestamp") < LIVE_FROM_S))

    def trial(title: str) -> None:
        rows = [[days, *figures(runs)] for days, runs in play(network, history).items()]
        print_table(f"Jams from {REPORTING_CABS} cabs, {title}", ["Days", *COLUMNS], rows)

    trial("with BP's messages")
    with patch.object(couplings, "_ALPHA", 0.0):  # The corrections are learnt anew without them.
        trial("without BP's messages")


if __name__ == "__main__":
    main()
