"""Whole cycles in PGMax sweeps, the worth of a warm start, and a real server's start and memory."""

import argparse
import itertools
import statistics
import tempfile
import time

import numpy as np

from benchmarks.feed import observations_json
from benchmarks.report import print_table
from benchmarks.simulated_city import COVERAGE, START_MS, city_store, readings
from benchmarks.solver import run_pgmax
from roadmirror.engine.engine import LATE_WINDOW_MS, Engine
from roadmirror.engine.snapshot import evidence_at
from roadmirror.model.model import Model
from roadmirror.model.store import ModelStore
from tests.servers import running_server, wait_until

TIMED_CYCLES = 15
NEWS = 100


def slots_of_readings(model: Model):
    rng = np.random.default_rng(2)
    for time_ms in itertools.count(START_MS, model.slot_ms):
        yield time_ms, readings(model, time_ms, round(COVERAGE * len(model.network)), rng)


def new_slot_cycles(model: Model) -> tuple[float, Engine, int]:
    """The median cycle, from observations to decoded intervals, once the late window is full."""
    engine, seconds = Engine(model), []
    count = LATE_WINDOW_MS // model.slot_ms + TIMED_CYCLES
    for time_ms, observations in itertools.islice(slots_of_readings(model), count):
        started = time.perf_counter()
        engine.add(observations)
        predictions = engine.cycle(time_ms).at(0)
        seconds.append(time.perf_counter() - started)
        assert predictions.converged
    return statistics.median(seconds[-TIMED_CYCLES:]), engine, time_ms


def warm_start(engine: Engine, time_ms: int) -> list[str]:
    """The solve alone, on the engine's own evidence after each batch of news."""
    model, rng = engine.model, np.random.default_rng(3)
    slot, warm = time_ms // model.slot_ms, model.new_solver()
    warm.solve(*evidence_at(model, engine.cycle(time_ms).memory, slot))
    spent = []
    for _ in range(TIMED_CYCLES):
        news = readings(model, time_ms, NEWS, rng)
        engine.add(news)
        evidence = evidence_at(model, engine.cycle(time_ms).memory, slot)
        changed, cold = [column[news.segment] for column in evidence], model.new_solver()
        clocks = [_clocks()]
        warm.update(news.segment, *changed)
        clocks.append(_clocks())
        cold.solve(*evidence)
        spent.append(np.diff([*clocks, _clocks()], axis=0))
    cells = []
    for warm_ms, cold_ms in 1000 * np.median(spent, axis=0).T:
        cells += [f"{cold_ms:.1f}", f"{warm_ms:.2f}", f"{cold_ms / warm_ms:.1f} x"]
    return [*cells, f"{np.abs(warm.beliefs - cold.beliefs).max():.0e}"]


def _clocks() -> tuple[float, float]:
    return time.process_time(), time.perf_counter()


def real_server(store: ModelStore, model: Model, sweep_s: float) -> list[str]:
    """Fill the late window over HTTP, download a snapshot and a forecast, kill and restart."""
    count, cycles_s = LATE_WINDOW_MS // model.slot_ms + 4, []
    with tempfile.TemporaryDirectory() as state:
        with running_server(store.path, state, "--clock", "manual") as server:
            for time_ms, observations in itertools.islice(slots_of_readings(model), count):
                for first in range(0, len(observations), 10_000):
                    body = observations_json(observations[first : first + 10_000], model.network)
                    server.client.post("/v1/observations", content=body).raise_for_status()
                started = time.perf_counter()
                server.client.post("/v1/cycles", json={"at": time_ms}).raise_for_status()
                cycles_s.append(time.perf_counter() - started)
            for query in ({}, {"horizon_min": 30, "format": "parquet"}):
                server.client.get("/v1/predictions", params=query).raise_for_status()
            peak_mb = server.peak_memory_mb()
            server.kill()
        started = time.perf_counter()
        with running_server(store.path, state, "--clock", "manual") as server:
            wait_until(lambda: server.client.get("/readyz").is_success)
            ready_s = time.perf_counter() - started
            peak_mb = max(peak_mb, server.peak_memory_mb())
    cycle_s = statistics.median(cycles_s[-TIMED_CYCLES:])
    return [
        f"{1000 * cycle_s:.0f}",
        f"{cycle_s / sweep_s:.2f}",
        f"{peak_mb:,.0f}",
        f"{ready_s:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, nargs="+", default=[100_000, 1_000_000])
    stores = [city_store(segments) for segments in parser.parse_args().segments]
    sweep_s = run_pgmax(stores[0].load().graph).sweep_s
    cycles, warm, servers = {}, [], []
    for store in stores:
        model = store.load()
        size = f"{len(model.network):,}"
        cycles[size], engine, time_ms = new_slot_cycles(model)
        warm.append([size, *warm_start(engine, time_ms)])
        servers.append([size, *real_server(store, model, sweep_s)])
    smallest_s = next(iter(cycles.values()))
    print_table(
        f"A cycle at a new slot, {COVERAGE:.0%} observed. A PGMax sweep: {1000 * sweep_s:.1f} ms",
        ["Segments", "ms", "PGMax sweeps of the first city", "Against the first city"],
        [
            [size, f"{1000 * s:.0f}", f"{s / sweep_s:.2f}", f"{s / smallest_s:.1f} x"]
            for size, s in cycles.items()
        ],
    )
    header = [
        "Segments",
        "Cold CPU ms",
        "Warm",
        "Cheaper",
        "Cold elapsed ms",
        "Warm",
        "Sooner",
        "Gap",
    ]
    print_table(f"The solve after {NEWS} new observations", header, warm)
    header = ["Segments", "POST /v1/cycles, ms", "PGMax sweeps", "Peak MB", "Ready after kill, s"]
    print_table("A real server", header, servers)


if __name__ == "__main__":
    main()
