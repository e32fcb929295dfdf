"""A real morning in Aarhus through the real server gives what ``predict`` gives."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from roadmirror.tables.writing import json_bytes
from tests.servers import running_server

LIVE_FROM = datetime(2014, 3, 17, tzinfo=UTC)
START, END = LIVE_FROM + timedelta(hours=5), LIVE_FROM + timedelta(hours=10)
SLOT = timedelta(minutes=5)
SLOTS = pl.datetime_range(START, END, SLOT, closed="left", eager=True).to_list()
TIMES = ["travel_time_s", "travel_time_low_s", "travel_time_high_s"]


def roadmirror(*arguments):
    subprocess.run([sys.executable, "-m", "roadmirror", *map(str, arguments)], check=True)


class Morning:
    """A fifth of the readings of five hours: longer than the late window, so slots get sealed."""

    def __init__(self, data, folder):
        self.store, self.file = folder / "models", folder / "morning.parquet"
        readings, time = pl.read_parquet(data / "travel_times.parquet"), pl.col("timestamp")
        readings.filter(time < LIVE_FROM).write_parquet(folder / "history.parquet")
        self.rows = readings.filter(time.is_between(START, END, "left")).sample(
            fraction=0.2, seed=0
        )
        self.rows.write_parquet(self.file)
        roadmirror(
            *("calibrate", "--store", self.store, "--timezone", "Europe/Copenhagen"),
            *("--network", data / "segments.csv", "--history", folder / "history.parquet"),
        )
        roadmirror(
            *("predict", "--store", self.store, "--observations", self.file),
            *(
                "--start",
                START.isoformat(),
                "--end",
                END.isoformat(),
                "--out",
                folder / "p.parquet",
            ),
        )
        self._predicted = pl.read_parquet(folder / "p.parquet")

    def serve(self, state):
        return running_server(self.store, state, "--clock", "manual")

    def assert_served_as_predicted(self, server, slot):
        last_moment = slot + SLOT - timedelta(milliseconds=1)
        server.client.post("/v1/cycles", json={"at": last_moment.isoformat()}).raise_for_status()
        served = pl.read_parquet(server.client.get("/v1/predictions?format=parquet").content)
        predicted = self._predicted.filter(pl.col("timestamp") == slot)
        labels = ["segment_id", "timestamp", "observed_age_s"]
        assert served[labels].equals(predicted[labels])
        # The solver's tolerance is on beliefs. A link with a wide profile magnifies it in seconds.
        np.testing.assert_allclose(served["belief"], predicted["belief"], atol=1e-3)
        np.testing.assert_allclose(served[TIMES], predicted[TIMES], rtol=5e-3)


@pytest.fixture(scope="module")
def morning(real_data, tmp_path_factory):
    return Morning(real_data / "aarhus", tmp_path_factory.mktemp("aarhus"))


def send(server, rows):
    return server.client.post("/v1/observations", content=json_bytes(rows)).json()


def test_replayed_in_order(morning, tmp_path):
    with morning.serve(tmp_path) as server:
        roadmirror("replay", morning.file, "--url", server.url)
        morning.assert_served_as_predicted(server, SLOTS[-1])


def test_shuffled_sent_twice_and_killed_midway(morning, tmp_path):
    """Each hour's rows arrive shuffled, the later ones early and the earlier ones late."""
    hours = [SLOTS[start : start + 12] for start in range(0, len(SLOTS), 12)]
    for life in (hours[:4], hours[4:]):
        with morning.serve(tmp_path) as server:
            if life[0] is not hours[0]:
                morning.assert_served_as_predicted(server, life[0][0] - SLOT)
            for slots in life:
                rows = morning.rows.filter(pl.col("timestamp").is_between(slots[0], slots[-1]))
                rows = rows.sample(fraction=1, shuffle=True, seed=1)
                early = send(server, rows.head(rows.height // 2))
                server.client.post("/v1/cycles", json={"at": slots[6].isoformat()})
                again = send(server, rows.reverse())
                assert again["duplicates"] == early["accepted"] > 0
                for slot in slots[6:]:
                    morning.assert_served_as_predicted(server, slot)
            server.kill()
