"""Real OSRM and Valhalla time San Francisco's taxi trips, alone and with our typical speeds.

The model learns 16 days of a fleet's fixes. Each router gets only the two ends and the departure
of other cabs' trips on the days after. Exits with an error if a router's error is over 0.4 times
what it was alone, or its bias is over 8%.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from benchmarks import san_francisco
from benchmarks.report import print_table
from benchmarks.routers import Osrm, Route, Valhalla, build_valhalla
from roadmirror.closures import Closures
from roadmirror.exports.osrm import rate_file
from roadmirror.exports.valhalla import ValhallaGraph
from roadmirror.exports.valhalla_tiles import TileSet
from roadmirror.model.model import Model
from roadmirror.model.store import ModelStore

_HOUR_S = 3_600


def calibrated(extract: Path, cabs: int, folder: Path) -> Model:
    past = san_francisco.fixes(cabs).filter(pl.col("timestamp") < san_francisco.LIVE_FROM_S)
    past.write_parquet(folder / "fixes.parquet")
    network = ["--network", "network.parquet"]
    for command in (
        ["network", extract, "--out", "network.parquet"],
        ["match", "fixes.parquet", *network, "--out", "history.parquet"],
        [
            "calibrate",
            *network,
            "--history",
            "history.parquet",
            "--timezone",
            san_francisco.TIMEZONE,
        ],
    ):
        subprocess.run([sys.executable, "-m", "roadmirror", *command], cwd=folder, check=True)
    return ModelStore(folder / "model_store").load()


def seconds(routes: list[Route | None]) -> list[float | None]:
    return [route and float(route.duration_s) for route in routes]


def by_osrm(model: Model, extract: Path, trips: pl.DataFrame, folder: Path) -> dict[str, list]:
    """A speed file for each hour. The trips are in time order."""
    osrm, ours = Osrm(extract, folder), []
    osrm.load(None)
    alone = osrm.routes(trips.select("origin", "destination").rows())
    for (hour,), leaving in trips.group_by(pl.col("departure_s") // _HOUR_S, maintain_order=True):
        time_ms = round((hour + 0.5) * _HOUR_S * 1000)
        osrm.load(rate_file(model, model.mean_s(time_ms), Closures(), time_ms))
        ours += osrm.routes(leaving.select("origin", "destination").rows())
    return {"alone": seconds(alone), "ours": seconds(ours)}


def by_valhalla(model: Model, extract: Path, trips: pl.DataFrame, folder: Path) -> dict[str, list]:
    config, zone = build_valhalla(extract, folder), ZoneInfo(model.timezone)

    def timed() -> list[float | None]:
        asked = trips.select("departure_s", "origin", "destination").rows()
        with Valhalla(config) as valhalla:
            return seconds(
                [
                    valhalla.route(ends, f"{datetime.fromtimestamp(time_s, zone):%Y-%m-%dT%H:%M}")
                    for time_s, *ends in asked
                ]
            )

    alone = timed()
    ValhallaGraph(TileSet.of(config), model.network).write_week(model, round(time.time() * 1000))
    return {"alone": alone, "ours": timed()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cabs", type=int, default=400)
    parser.add_argument("--days", type=int, default=2, help="of trips, up to 4")
    parser.add_argument("--store", type=Path, help="take the model from here instead")
    args = parser.parse_args()
    extract, trips = san_francisco.folder() / "network.osm.pbf", san_francisco.trips(args.days)
    rows, met = [], True
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        model = (
            ModelStore(args.store).load() if args.store else calibrated(extract, args.cabs, folder)
        )
        for name, run in (("OSRM", by_osrm), ("Valhalla", by_valhalla)):
            timed = trips.hstack(pl.DataFrame(run(model, extract, trips, folder / name)))
            timed = timed.drop_nulls(["alone", "ours"])
            alone, ours = ((timed[c] - timed["duration_s"]).abs().mean() for c in ("alone", "ours"))
            met &= (
                ours <= 0.4 * alone
                and abs(timed["ours"].sum() / timed["duration_s"].sum() - 1) <= 0.08
            )
            figures = [san_francisco.error_and_bias(timed, column) for column in ("alone", "ours")]
            rows.append(
                [name, f"{timed.height:,}", *figures[0], *figures[1], f"{ours / alone:.2f}"]
            )
    header = [
        "Router",
        "Trips",
        "Error alone",
        "Bias",
        "With our speeds",
        "Bias",
        "Ratio of errors",
    ]
    print_table(f"Trips of {trips['duration_s'].mean():.0f} s on average", header, rows)
    sys.exit(not met)


if __name__ == "__main__":
    main()
