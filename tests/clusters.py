"""A real Dask scheduler with two worker processes, on loopback, for tests and benchmarks."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event

import distributed

WORKERS = 2
_DEADLINE_S = 180
_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@dataclass
class Cluster:
    address: str
    workers: list[subprocess.Popen]  # a worker's name is its place here
    client: distributed.Client

    def peak_memory_mb(self) -> list[float]:
        """The most that each living worker has had resident, as the kernel counted it."""
        living = (worker for worker in self.workers if worker.poll() is None)
        statuses = (Path(f"/proc/{worker.pid}/status").read_text() for worker in living)
        return [int(status.split("VmHWM:")[1].split()[0]) / 1024 for status in statuses]

    @contextmanager
    def kill_worker_midway(self) -> Iterator[None]:
        """While the block runs, SIGKILL the first worker seen at work after a task has ended."""
        over = Event()
        ended_before, _ = self.client.run_on_scheduler(_progress())

        def watch() -> bool:
            while not over.wait(0.005):
                ended, busy = self.client.run_on_scheduler(_progress())
                if ended > ended_before and busy:
                    self.workers[busy[0]].kill()
                    return True
            return False

        with ThreadPoolExecutor(1) as pool:
            killed = pool.submit(watch)
            try:
                yield
            finally:
                over.set()
        assert killed.result(), "the work was over before a worker could be killed"


def _progress():
    # Nested, so that it travels by value: the scheduler cannot import the tests.
    def ended_tasks_and_busy_workers(dask_scheduler):
        log = dask_scheduler.transition_log
        ended = sum((step.start, step.finish) == ("processing", "memory") for step in log)
        return ended, [int(w.name) for w in dask_scheduler.workers.values() if w.processing]

    return ended_tasks_and_busy_workers


@contextmanager
def start_cluster(folder: Path) -> Iterator[Cluster]:
    """Workers have one thread each and no nanny, so one that is killed stays dead."""
    announcement = folder / "scheduler.json"
    with ExitStack() as stack:
        scheduler = ("scheduler", "--port", "0", "--scheduler-file", str(announcement))
        stack.enter_context(_dask(folder, "scheduler", scheduler))
        address = _read_address(announcement)
        worker = ("worker", address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0")
        workers = [
            stack.enter_context(_dask(folder, f"worker-{n}", (*worker, "--name", str(n))))
            for n in range(WORKERS)
        ]
        client = distributed.Client(address, timeout=_DEADLINE_S, set_as_default=False)
        stack.enter_context(client)
        client.wait_for_workers(WORKERS, timeout=_DEADLINE_S)
        yield Cluster(address, workers, client)


@contextmanager
def _dask(folder: Path, name: str, arguments: tuple[str, ...]) -> Iterator[subprocess.Popen]:
    environment = os.environ | {
        "DASK_TEMPORARY_DIRECTORY": str(folder),
        "DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH": "1000000",
        "NUMBA_NUM_THREADS": "1",
        "POLARS_MAX_THREADS": "1",
    }
    command = [sys.executable, "-m", "dask", *arguments, *_LOOPBACK]
    with (
        (folder / f"{name}.log").open("w") as log,
        subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=folder) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def _read_address(announcement: Path) -> str:
    deadline = time.monotonic() + _DEADLINE_S
    while time.monotonic() < deadline:
        try:
            return json.loads(announcement.read_text())["address"]
        except (FileNotFoundError, json.JSONDecodeError):
            time.sleep(0.05)
    raise TimeoutError(f"the scheduler did not start: see {announcement.parent}")
