"""Ingest beside a bare FastAPI and SQLite route, and reads while ingest and cycles run.

The servers are real processes with default settings. The clients share the machine with them.
"""

import argparse
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import load
from benchmarks.report import median_seconds, print_table
from benchmarks.simulated_city import city_store
from tests.servers import Server, running, running_server

CLIENTS = 4
READ_PERIOD_S = 0.02
SNAPSHOT_PERIOD_S = 2


def ingest_rate(url: str, templates: list[bytes], seconds: float) -> float:
    run = time.monotonic_ns()
    started = time.monotonic()
    with ThreadPoolExecutor(CLIENTS) as pool:
        streams = [load.batches(templates[i::CLIENTS], f"{run:x}-{i}-") for i in range(CLIENTS)]
        rows = sum(pool.map(lambda bodies: load.post_for(url, bodies, seconds), streams))
    return rows / (time.monotonic() - started)


def compare_ingest(ours: Server, peer: Server, templates: list[bytes], seconds: float) -> None:
    """The two take turns, so that a change in the machine's speed falls on both."""
    rounds = [[ingest_rate(s.url, templates, seconds / 3) for s in (peer, ours)] for _ in range(3)]
    bare, full = np.median(rounds, axis=0)
    print_table(
        f"Durable ingest, batches of {load.BATCH_ROWS:,} from {CLIENTS} clients",
        ["Server", "Observations a second", "Against the peer"],
        [
            ["Bare FastAPI and SQLite", f"{bare:,.0f}", "1"],
            ["roadmirror, with its cycles running", f"{full:,.0f}", f"{full / bare:.2f}"],
        ],
    )


def read_latency(server: Server, templates: list[bytes], paths: list[str], seconds: float) -> None:
    def measure(name: str, ingest: bool, download: bool) -> list[str]:
        first = server.client.get(paths[0].replace("/predictions/", "/predictions?ids=")).json()
        with ThreadPoolExecutor() as pool:
            rate = ingest and pool.submit(ingest_rate, server.url, templates, seconds)
            whole = (server.url, ["/v1/predictions"], seconds, SNAPSHOT_PERIOD_S)
            downloads = download and pool.submit(load.get_for, *whole)
            latency_s = load.get_for(server.url, paths, seconds, READ_PERIOD_S)
        if downloads:
            downloads.result()
        cycles = server.client.post("/v1/cycles").json()["cycle"] - first["cycle"] - 1
        milliseconds = (f"{ms:.1f}" for ms in 1000 * np.percentile(latency_s, [50, 99, 100]))
        return [name, f"{rate and rate.result():,.0f}", str(cycles), *milliseconds]

    print_table(
        f"One-segment GET, {1 / READ_PERIOD_S:.0f} a second",
        ["Beside", "Observations a second", "Cycles", "Median ms", "99% ms", "Worst ms"],
        [
            measure("Nothing", False, False),
            measure("Ingest at full rate", True, False),
            measure(f"That, and the full JSON every {SNAPSHOT_PERIOD_S} s", True, True),
        ],
    )


def full_snapshot(server: Server) -> None:
    rows = []
    gzip = {"Accept-Encoding": "gzip"}
    server.client.post("/v1/cycles")
    with load.connect(server.url) as connection:
        for kind in ("json", "csv", "geojson", "parquet"):
            path = f"/v1/predictions?format={kind}"
            started = time.perf_counter()
            size = len(load.call(connection, path, headers=gzip)[1])
            first_s = time.perf_counter() - started
            again_s = median_seconds(lambda path=path: load.call(connection, path, headers=gzip), 3)
            with server.client.stream(
                "GET", path, headers={"Accept-Encoding": "identity"}
            ) as plain:
                held = {"If-None-Match": plain.headers["ETag"]}
                sizes = (f"{n / 1e6:.1f}" for n in (int(plain.headers["Content-Length"]), size))
            same_s = median_seconds(lambda p=path, h=held: load.call(connection, p, headers=h), 3)
            rows.append([kind, *sizes, *(f"{1000 * s:.1f}" for s in (first_s, again_s, same_s))])
    header = ["Format", "MB", "MB gzipped", "First GET ms", "Later GETs ms", "304 ms"]
    print_table("The full snapshot", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=12, help="of each measurement")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        store = city_store(arguments.segments)
        network = store.load().network
        templates = [load.template(network, load.BATCH_ROWS, rng) for _ in range(200)]
        paths = [f"/v1/predictions/{name}" for name in network.ids.sample(50, seed=0)]
        peer_command = (sys.executable, "-m", "benchmarks.ingest_peer")
        with running_server(store.path, folder / "state") as server:
            ingest_rate(server.url, templates, 1)  # loads the kernels
            full_snapshot(server)
            with running(folder / "peer.db", command=peer_command) as peer:
                compare_ingest(server, peer, templates, arguments.seconds)
            read_latency(server, templates, paths, arguments.seconds)
            print(f"\nPeak memory at {len(network):,} segments: {server.peak_memory_mb():,.0f} MB")


if __name__ == "__main__":
    main()
