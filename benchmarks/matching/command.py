"""``roadmirror match`` as a user runs it: a new process, from file to file."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from roadmirror.network.segment_files import write_network
from roadmirror.network.segments import Network

# The child reports its own peak: what the kernel tells a parent includes the parent's at the fork.
_MAIN = """
import atexit, pathlib
from roadmirror.cli import main
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
main()
"""


@dataclass(frozen=True)
class CommandRun:
    seconds: float
    peak_mb: float


def write_inputs(network: Network, fixes: pl.DataFrame, folder: Path) -> tuple[Path, Path]:
    paths = folder / "fixes.parquet", folder / "network.parquet"
    fixes.rename({"vehicle": "vehicle_id", "time_ms": "timestamp"}).write_parquet(paths[0])
    write_network(network, paths[1])
    return paths


def run_match(fixes: Path, network: Path, out: Path, *flags: str, **env: str) -> CommandRun:
    return run_command("match", fixes, "--network", network, "--out", out, *flags, **env)


def run_command(*words: object, **env: str) -> CommandRun:
    command = [sys.executable, "-c", _MAIN, *map(str, words)]
    started = time.perf_counter()
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    peak_kb = int(done.stdout.split("VmHWM:")[1].split()[0])
    return CommandRun(time.perf_counter() - started, peak_kb / 1024)
