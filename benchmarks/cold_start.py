"""``serve --osm --timezone --feed``, in an empty folder, on San Francisco's taxis as GTFS-realtime.

The clock is manual, so that days take minutes: the feed gives a few minutes of fixes, the server
polls them, and the clock moves on. Other cabs' trips are asked at the last cycle before they leave.
The clock waits while the server learns, since a real one would have moved only by seconds.
"""

import argparse
import sys
import tempfile
from contextlib import chdir

import polars as pl

from benchmarks import san_francisco
from benchmarks.report import print_table
from benchmarks.san_francisco import DAY_S, LIVE_FROM_S, TIMEZONE
from roadmirror.model.store import ModelStore
from tests.brokers import WebFeed, vehicle_positions, web_feed
from tests.servers import Server, running, wait_until

_LEARNING_S = 3_600


def has_learnt(server: Server) -> bool:
    """No attempt runs, and the store's model is the one in service."""
    metrics = server.client.get("/metrics").text
    in_use = f'model_info{{version="{ModelStore("model_store").current()}"}}'
    return "\nroadmirror_learning 0" in metrics and in_use in metrics


def play(server: Server, feed: WebFeed, cabs: int, days: int, step_s: int) -> pl.DataFrame:
    fixes, trips, answers = san_francisco.fixes(cabs), san_francisco.trips(days), []
    for now_s in range(LIVE_FROM_S, LIVE_FROM_S + days * DAY_S, step_s):
        made = fixes.filter(pl.col("timestamp").is_between(now_s - step_s, now_s, "left"))
        feed.offer(vehicle_positions(made.rows()))
        wait_until(feed.was_stored)
        wait_until(lambda: has_learnt(server), _LEARNING_S)
        server.client.post("/v1/cycles", json={"at": now_s}).raise_for_status()
        leaving = trips.filter(pl.col("departure_s").is_between(now_s, now_s + step_s, "left"))
        for trip in leaving.iter_rows(named=True):
            question = {"segment_ids": trip["segment_ids"], "depart_at": trip["departure_s"]}
            route = server.client.post("/v1/routes", json=question).raise_for_status().json()
            day = (now_s - LIVE_FROM_S) // DAY_S + 1
            answers.append((day, trip["duration_s"], route["travel_time_s"], route["model"]))
    return pl.DataFrame(answers, ["day", "duration_s", "said_s", "model"], orient="row")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cabs", type=int, default=400)
    parser.add_argument("--days", type=int, default=3, help="up to 4")
    parser.add_argument("--step-min", type=int, default=10)
    args = parser.parse_args()
    flags = ["--osm", san_francisco.folder() / "network.osm.pbf", "--timezone", TIMEZONE]
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        web_feed() as feed,
        running(
            "serve", *flags, "--feed", f"{feed.url}#every_s=0.1", "--clock", "manual"
        ) as server,
    ):
        answers = play(server, feed, args.cabs, args.days, 60 * args.step_min)
        model = server.client.get("/v1/model").json()
        print(*(line for line in server.log().splitlines() if "learning" in line), sep="\n")
    rows = [
        [
            day,
            f"{of_day.height:,}",
            *san_francisco.error_and_bias(of_day, "said_s"),
            of_day["model"][-1],
        ]
        for (day,), of_day in answers.group_by("day", maintain_order=True)
    ]
    print_table(f"{args.cabs} cabs", ["Day", "Trips", "Error", "Bias", "Last model"], rows)
    sys.exit(0 if model["history"] else "The server ended on its speed limits.")


if __name__ == "__main__":
    main()
