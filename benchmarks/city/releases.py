"""This checkout and an earlier release, each run by its command, as users run it."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import polars as pl

from benchmarks import san_francisco
from benchmarks.matching.command import CommandRun, run_command
from tests.servers import Server, running_server, wait_until

ROOT = Path(__file__).parents[2]
BUILD = ROOT / "build" / "san-francisco"
EARLIER = "e5dba55"


@dataclass(frozen=True)
class Release:
    name: str
    source: Path
    folder: Path  # for its network, history and store
    city: ModuleType = san_francisco

    @property
    def network(self) -> Path:
        return self.folder / "network.parquet"

    @property
    def store(self) -> Path:
        return self.folder / "store"

    @property
    def _env(self) -> dict[str, str]:
        return {"PYTHONPATH": str(self.source / "app")}

    def run(self, *words: object, **env: str) -> CommandRun:
        return run_command(*words, **self._env, **env)

    def compile_kernels(self) -> None:
        """Fill Numba's cache, so that no measurement includes compiling."""
        command = [sys.executable, self.source / "deploy" / "compile_kernels.py"]
        subprocess.run(command, env=os.environ | self._env, check=True)

    def import_network(self) -> CommandRun:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.run("network", self.city.folder() / "network.osm.pbf", "--out", self.network)

    def build(self, fixes: pl.DataFrame) -> dict[str, CommandRun]:
        """From the extract and a fleet's fixes to a served model, by stage."""
        shutil.rmtree(self.folder, ignore_errors=True)
        stages = {"network": self.import_network()}
        given, history = self.folder / "fixes.parquet", self.folder / "history.parquet"
        fixes.write_parquet(given)
        stages["match"] = self.run("match", given, "--network", self.network, "--out", history)
        inputs = "--network", self.network, "--history", history, "--store", self.store
        stages["calibrate"] = self.run("calibrate", *inputs, "--timezone", self.city.TIMEZONE)
        started = time.perf_counter()
        with self.serving() as server:
            stages["serve"] = CommandRun(time.perf_counter() - started, server.peak_memory_mb())
        return stages

    @contextmanager
    def serving(self, *flags: str, store: Path | None = None, **settings: int) -> Iterator[Server]:
        """A ready server with an empty log, which limits no client's rate."""
        settings["max_requests_per_s"] = 1_000_000
        env = self._env | {f"ROADMIRROR_{name.upper()}": value for name, value in settings.items()}
        with (
            tempfile.TemporaryDirectory() as state,
            running_server(store or self.store, state, *flags, env=env) as server,
        ):
            wait_until(lambda: server.client.get("/readyz").is_success)
            yield server


def extract() -> Path:
    return san_francisco.folder() / "network.osm.pbf"


def both(folder: Path) -> tuple[Release, Release]:
    """This checkout, and the earlier release."""
    return Release("now", ROOT, folder / "now"), Release(
        EARLIER, earlier_source(), folder / EARLIER
    )


def earlier_source() -> Path:
    """The earlier release's code, out of the repository's history."""
    source = ROOT / "build" / f"release-{EARLIER}"
    if not source.exists():
        command = ["git", "-C", ROOT, "archive", EARLIER, "app", "deploy"]
        done = subprocess.run(command, capture_output=True, check=False)
        if done.returncode:
            raise SystemExit(
                f"Cannot take release {EARLIER} from git: {done.stderr.decode().strip()}. "
                "Run this in a clone with the whole history."
            )
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(source, filter="data")
    return source
