"""``python -m benchmarks.matching.cluster``: ``match --dask`` against one thread."""

import argparse
import tempfile
from pathlib import Path

import polars as pl

from benchmarks.matching.command import run_match, write_inputs
from benchmarks.matching.fleet import random_walks
from benchmarks.report import print_table
from roadmirror.simulation.city import grid_city
from tests.clusters import start_cluster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=20_000)
    parser.add_argument("--fixes", type=int, default=2_000_000)
    arguments = parser.parse_args()
    network = grid_city(arguments.segments)
    fixes = random_walks(network, arguments.fixes)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_match(*write_inputs(network, fixes[:1000], folder), folder / "compiles.parquet")
        inputs = write_inputs(network, fixes, folder)
        one = run_match(*inputs, folder / "one.parquet", POLARS_MAX_THREADS="1")
        expected = pl.read_parquet(folder / "one.parquet")
        rows = [
            ("one process, one thread", f"{one.seconds:.1f}", "1.00×", f"{one.peak_mb:.0f}", "")
        ]
        out = folder / "out.parquet"

        def add_row(setup: str, seconds: float, peaks_mb: list[float]) -> None:
            peaks = " and ".join(f"{peak:.0f}" for peak in peaks_mb)
            same = "yes" if pl.read_parquet(out).equals(expected) else "NO"
            rows.append((setup, f"{seconds:.1f}", f"{one.seconds / seconds:.2f}×", peaks, same))

        threads = run_match(*inputs, out)
        add_row("one process, all cores", threads.seconds, [threads.peak_mb])
        with start_cluster(folder) as cluster:
            both = run_match(*inputs, out, "--dask", cluster.address)
            add_row("two Dask workers", both.seconds, cluster.peak_memory_mb())
            with cluster.kill_worker_midway():
                lamed = run_match(*inputs, out, "--dask", cluster.address)
            add_row("two Dask workers, one killed", lamed.seconds, cluster.peak_memory_mb())
    print_table(
        f"Matching {fixes.height:,} simulated fixes on {len(network):,} segments",
        ["Run", "Seconds", "Speed-up", "Peak MB of each worker", "Same result"],
        rows,
    )


if __name__ == "__main__":
    main()
