"""``roadmirror calibrate`` on four simulated weeks at 5% coverage, beside a tenth of the city.

With --dask, also on a real scheduler with two workers. Aarhus is added when ROADMIRROR_TEST_DATA
names the real data.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from benchmarks.report import print_table
from benchmarks.simulated_city import COVERAGE, START_MS
from roadmirror.network.segment_files import write_network
from roadmirror.simulation.city import grid_city
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import Traffic
from roadmirror.tables.writing import write_table
from tests.clusters import start_cluster

DAYS = 28


def city_files(segments: int) -> tuple[Path, Path]:
    """The network and its history, made once under ``build/``."""
    folder = Path(__file__).parents[1] / "build" / f"history-{segments}"
    network_path, history_path = folder / "network.parquet", folder / "history.parquet"
    if not history_path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        network = grid_city(segments)
        write_network(network, network_path)
        chunks = sample_history(Traffic(network, 0, "UTC"), START_MS, DAYS, COVERAGE)
        write_table((chunk.table(network) for chunk in chunks), history_path)
    return network_path, history_path


def calibrate(network: Path, history: Path, *flags: str) -> tuple[float, float]:
    """The command's seconds and peak memory in MB."""
    with tempfile.TemporaryDirectory() as store:
        files = ["--network", network, "--history", history, "--store", store]
        started = time.perf_counter()
        command = [sys.executable, "-m", "roadmirror", "calibrate", *files, *flags]
        with subprocess.Popen(command, stdout=sys.stderr) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"calibrate failed on {history}")
        return time.perf_counter() - started, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=100_000)
    parser.add_argument("--dask", action="store_true")
    arguments = parser.parse_args()
    tenth, whole = city_files(arguments.segments // 10), city_files(arguments.segments)
    cases = {
        "A tenth of the city": (tenth, "UTC"),
        f"{arguments.segments:,} segments": (whole, "UTC"),
    }
    if data := os.environ.get("ROADMIRROR_TEST_DATA"):
        files = (Path(data, "aarhus", name) for name in ("segments.csv", "travel_times.parquet"))
        cases["Aarhus"] = (tuple(files), "Europe/Copenhagen")
    calibrate(*city_files(100), "--timezone", "UTC")  # compiles the kernels

    rows, seconds = [], []
    for name, (files, zone) in cases.items():
        took_s, peak_mb = calibrate(*files, "--timezone", zone)
        seconds.append(took_s)
        count = pl.scan_parquet(files[1]).select(pl.len()).collect().item()
        rows.append(
            [name, f"{count:,}", f"{took_s:.0f}", f"{took_s / seconds[0]:.1f} x", f"{peak_mb:,.0f}"]
        )
    print_table("Calibration", ["History", "Rows", "Seconds", "Against the first", "Peak MB"], rows)

    if arguments.dask:
        with tempfile.TemporaryDirectory() as folder, start_cluster(Path(folder)) as cluster:
            took_s, peak_mb = calibrate(*whole, "--timezone", "UTC", "--dask", cluster.address)
            workers = " and ".join(f"{mb:,.0f}" for mb in cluster.peak_memory_mb())
        print_table(
            "The whole city on two Dask workers",
            ["Seconds", "Speed-up over one process", "Client's peak MB", "Workers' peak MB"],
            [[f"{took_s:.0f}", f"{seconds[1] / took_s:.2f} x", f"{peak_mb:,.0f}", workers]],
        )


if __name__ == "__main__":
    main()
