"""What a change of model costs a real server with a long simulated log: pauses, and memory."""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from benchmarks.feed import START_MS
from benchmarks.report import print_table
from roadmirror.calibration.pipeline import calibrate
from roadmirror.log import batches
from roadmirror.log.address import open_database
from roadmirror.log.counters import transaction
from roadmirror.model.model import Model
from roadmirror.model.store import ModelStore
from roadmirror.observations.batch import Observations
from roadmirror.simulation.city import grid_city
from tests.servers import running_server

SLOTS, SLOT_MS = 576, 300_000  # two days


def fill_log(state: str, model: Model, rows: int) -> None:
    rng = np.random.default_rng(0)
    with closing(open_database(state)) as database, transaction(database) as (session, counters):
        for slot in range(-SLOTS, 0):
            segment = rng.integers(len(model.network), size=rows // SLOTS)
            time_ms = START_MS + slot * SLOT_MS + rng.integers(SLOT_MS, size=len(segment))
            time_s = model.free_flow_s[segment] * rng.uniform(1, 3, len(segment))
            batch = batches.Batch.of(Observations.of(segment, time_ms, time_s), model.network)
            batches.append(session, counters, batch)
        counters.manual_ms, counters.open_from_ms = START_MS, START_MS - 36 * SLOT_MS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=20_000)
    parser.add_argument("--rows", type=int, default=6_000_000)
    arguments = parser.parse_args()
    model = calibrate(grid_city(arguments.segments), None, "UTC")
    with tempfile.TemporaryDirectory() as folder:
        store, state = ModelStore(Path(folder, "models")), f"{folder}/state"
        store.save(model)
        fill_log(state, model, arguments.rows)
        with running_server(store.path, state, "--clock", "manual"):
            pass  # leaves a checkpoint, so that the next server has never held the whole log
        with running_server(store.path, state, "--clock", "manual") as server:
            before_mb = psutil.Process(server.process.pid).memory_info().rss / 2**20
            version, served, times_s = store.save(model), None, [time.monotonic()]
            while served != version:
                served = server.client.post("/v1/cycles").raise_for_status().json()["model"]
                times_s.append(time.monotonic())
                time.sleep(0.1)
            more_mb = server.peak_memory_mb() - before_mb
    print_table(
        f"A new model for {arguments.segments:,} segments and {arguments.rows:,} logged rows",
        ["Until it serves (s)", "Cycles meanwhile", "Longest gap (s)", "More memory (MB)"],
        [
            [
                f"{np.ptp(times_s):.1f}",
                len(times_s) - 2,
                f"{np.diff(times_s).max():.1f}",
                round(more_mb),
            ]
        ],
    )


if __name__ == "__main__":
    main()
