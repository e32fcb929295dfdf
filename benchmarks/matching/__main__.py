"""``python -m benchmarks.matching``, with ``ROADMIRROR_TEST_DATA`` set."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.matching import chicago
from benchmarks.matching.command import run_match, write_inputs
from benchmarks.matching.feed import Feed, agreement
from benchmarks.matching.fleet import random_walks
from benchmarks.matching.peer import run_fastmm
from benchmarks.report import print_table
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.simulation.city import grid_city

_CHICAGO_REACH_M = 300  # enough for fixes 3 s apart, and the smaller the table the quicker fastmm


def speed(data: Path, folder: Path) -> None:
    network, fixes = chicago.read_chicago(data)
    files = data / chicago.FIXES, data / chicago.NETWORK, folder / "out.csv"
    first, later = (run_match(*files, NUMBA_CACHE_DIR=str(folder / "cache")) for _ in range(2))
    peer = run_fastmm(network, fixes, _CHICAGO_REACH_M)
    runs = {
        "fastmm, one thread, its match calls alone": peer.matching_s,
        "`roadmirror match`, file to file": later.seconds,
        "the same on its first run, which compiles": first.seconds,
    }
    print_table(
        f"Matching Chicago's {fixes.height:,} real fixes",
        ["Matcher", "Seconds", "Fixes a second", "Against fastmm"],
        (
            (name, f"{s:.1f}", f"{fixes.height / s:,.0f}", f"{peer.matching_s / s:.2f}×")
            for name, s in runs.items()
        ),
    )


def live(data: Path) -> None:
    network, fixes = chicago.read_chicago(data)
    fixes = chicago.started_together(fixes)
    batch, feed = Matcher(network).match(sorted_fixes(fixes)).traversals, Feed(network)
    started = time.perf_counter()
    feed.play(fixes, fixes["time_ms"].to_numpy(), cycle_ms=10_000)
    rate = fixes.height / (time.perf_counter() - started)
    median_s, late_s = np.percentile(feed.delays_ms, [50, 90]) / 1000
    same = agreement(feed.observations(), batch)
    print_table(
        "The same fixes live, all trips at once, with a step every 10 s",
        ["Traversals equal to batch's", "Median delay", "90% delay", "Fixes a second"],
        [(f"{same:.2%}", f"{median_s:.0f} s", f"{late_s:.0f} s", f"{rate:,.0f}")],
    )


def memory(segments: int, reach_m: int, folder: Path) -> None:
    network = grid_city(segments)
    fixes = random_walks(network, 20_000)
    ours = run_match(*write_inputs(network, fixes, folder), folder / "out.parquet")
    peer = run_fastmm(network, fixes, reach_m)
    peer_s = peer.setup_s + peer.matching_s
    print_table(
        f"Matching {fixes.height:,} simulated fixes on {segments:,} segments",
        ["Matcher", "Seconds, with set-up", "Peak MB", "Memory against fastmm"],
        (
            (name, f"{seconds:.1f}", f"{mb:,.0f}", f"{mb / peer.peak_mb:.2f}×")
            for name, seconds, mb in (
                (f"fastmm, routes up to {reach_m:,} m", peer_s, peer.peak_mb),
                ("`roadmirror match`, any route", ours.seconds, ours.peak_mb),
            )
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=100_000)
    parser.add_argument("--reach-m", type=int, default=2000, help="two minutes at 60 km/h")
    arguments = parser.parse_args()
    data = Path(os.environ["ROADMIRROR_TEST_DATA"])
    with tempfile.TemporaryDirectory() as folder:
        speed(data, Path(folder))
        live(data)
        memory(arguments.segments, arguments.reach_m, Path(folder))


if __name__ == "__main__":
    main()
