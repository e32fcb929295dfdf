"""A simulated week through a real server, slot by slot: does memory or the log keep growing?

Each slot brings observations and GPS fixes, a cycle, and requests for the present and a forecast.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.feed import START_MS, observations_json
from benchmarks.report import print_table
from roadmirror.calibration.pipeline import calibrate
from roadmirror.model.store import ModelStore
from roadmirror.network.segments import Network
from roadmirror.simulation.city import grid_city
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import STEP_MS, Traffic
from roadmirror.simulation.vehicles import Fleet
from roadmirror.tables.writing import json_bytes
from tests.servers import Server, running_server

SLOTS_A_DAY = 86_400_000 // STEP_MS
RETENTION_DAYS = 2
COVERAGE = 0.2
VEHICLES = 5
ALLOWED_GROWTH = 1.1


def live(server: Server, network: Network, days: int) -> Iterator[int]:
    """Play the days, and after each yield how many rows have been accepted."""
    traffic, accepted = Traffic(network, 0, "UTC"), 0
    fleet = Fleet(traffic, VEHICLES, START_MS)
    for slot in range(days * SLOTS_A_DAY):
        start_ms = START_MS + slot * STEP_MS
        end_ms = start_ms + STEP_MS - 1
        [seen] = sample_history(traffic, start_ms, 1 / SLOTS_A_DAY, COVERAGE, seed=slot)
        bodies = {
            "observations": observations_json(seen, network),
            "probes": json_bytes(fleet.fixes(end_ms, period_ms=15_000)),
        }
        for route, body in bodies.items():
            receipt = server.client.post(f"/v1/{route}", content=body).raise_for_status()
            accepted += receipt.json()["accepted"]
        server.client.post("/v1/cycles", json={"at": end_ms}).raise_for_status()
        query = {"format": "parquet", "horizon_min": slot % 3 * 15}
        server.client.get("/v1/predictions", params=query).raise_for_status()
        if (slot + 1) % SLOTS_A_DAY == 0:
            yield accepted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=5_000)
    parser.add_argument("--days", type=int, default=7)
    arguments = parser.parse_args()
    network, rows = grid_city(arguments.segments), []
    with tempfile.TemporaryDirectory() as folder:
        store, state = Path(folder, "models"), Path(folder, "state")
        ModelStore(store).save(calibrate(network, None, "UTC"))
        settings = {"ROADMIRROR_RETENTION_DAYS": RETENTION_DAYS}
        with running_server(store, state, "--clock", "manual", env=settings) as server:
            for day, accepted in enumerate(live(server, network, arguments.days), start=1):
                memory_mb = psutil.Process(server.process.pid).memory_info().rss / 1e6
                disk_mb = sum(path.stat().st_size for path in state.iterdir()) / 1e6
                rows.append((day, f"{accepted:,}", round(memory_mb), round(disk_mb, 1)))
    print_table(
        f"Soak of {arguments.segments:,} segments, with {RETENTION_DAYS} days of retention",
        ["Day", "Rows accepted", "Resident memory (MB)", "State folder (MB)"],
        rows,
    )
    settled = rows[RETENTION_DAYS:]
    if any(row[k] > ALLOWED_GROWTH * settled[0][k] for row in settled for k in (2, 3)):
        sys.exit("Memory or the log grew after the retention was reached.")


if __name__ == "__main__":
    main()
