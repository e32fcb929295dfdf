"""Tables of times and single routes over HTTP, beside osrm-routed with MLD and with CH.

It needs ROADMIRROR_TEST_DATA and `make peers`. All three servers get the same URLs, in turns.
Each city's model is made once and kept under build/tables/, unless --store gives one.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from types import ModuleType

import numpy as np
import orjson
import polars as pl

from benchmarks import load, peers, san_francisco, toronto
from benchmarks.city.releases import ROOT, Release
from benchmarks.report import print_table
from benchmarks.routers import Osrm
from tests.servers import Server

OURS, MLD, CH = "roadmirror", "OSRM, MLD", "OSRM, CH"
# By points: how many tables are timed, and the most that one may take of MLD's time.
TABLES = {25: (25, 0.5), 100: (25, 0.3), 1000: (1, 0.25)}
ROUTE_TARGET = 2
CYCLE_S, CYCLES, ROUTES_A_CYCLE = 60, 50, 5
LATER_S = {"in 30 minutes": 1800, "tomorrow": 86_400}
SHORT_CUT_S = 10
# Every server has been idle this long when it is asked, since a request after a pause meets cold
# caches and takes twice as long. The pause also lets the last server finish its checkpoint. It is
# no multiple of the 0.2 s at which ours polls its log, or each first request would meet a poll.
PAUSE_S = 0.3
CITIES = {"san_francisco": san_francisco, "toronto": toronto}


def _fixes(city: ModuleType, *, for_history: bool) -> pl.DataFrame:
    every = san_francisco.fixes(400) if city is san_francisco else toronto.fixes()
    return every.filter((pl.col("timestamp") < city.LIVE_FROM_S) == for_history)


def _cycles(server: Server, fixes: pl.DataFrame, start_s: int) -> Iterator[int]:
    """Each step posts a minute's fixes, waits for their snapshot, and yields its time."""
    for now_s in range(start_s, start_s + 86_400, CYCLE_S):
        batch = fixes.filter(pl.col("timestamp").is_between(now_s - CYCLE_S, now_s - 1))
        server.client.post("/v1/probes", content=batch.write_csv())
        at = {"at": datetime.fromtimestamp(now_s, UTC).isoformat()}
        server.client.post("/v1/cycles", json=at).raise_for_status()
        yield now_s


def _ask(url: str, paths: list[str], pause_s: float = 0) -> tuple[list[float], bytes]:
    """The seconds of each request, on an open connection after a pause, and the last answer."""
    seconds = []
    with load.connect(url) as connection:
        connection.connect()
        time.sleep(pause_s)
        for path in paths:
            started = time.perf_counter()
            status, answer = load.call(connection, path)
            seconds.append(time.perf_counter() - started)
            if status != 200 and b"NoRoute" not in answer:
                raise RuntimeError(f"{url}{path[:80]}: {status} {answer[:300]!r}")
    return seconds, answer


def _path(service: str, points: np.ndarray, options: str = "") -> str:
    return f"/{service}/v1/driving/{';'.join(f'{x:.6f},{y:.6f}' for x, y in points)}{options}"


def _row(name: str, seconds: dict[str, float], target: float) -> list[object]:
    of_mld, of_ch = (seconds[OURS] / seconds[peer] for peer in (MLD, CH))
    times_ms = (f"{1000 * each:,.2f}" for each in seconds.values())
    verdict = f"{target}, {'met' if of_mld <= target else 'MISSED'}"
    return [name, *times_ms, f"{of_mld:.2f}", f"{of_ch:.2f}", verdict]


def _route_rows(urls: dict[str, str], cycles: Iterator[int], ends: np.ndarray) -> list[list]:
    """As in real use, each snapshot gets only a few routes. Only ours knows a later departure."""
    seconds = {name: [] for name in urls}
    for trips in ends[: CYCLES * ROUTES_A_CYCLE].reshape(CYCLES, ROUTES_A_CYCLE, 2, 2):
        now_s, paths = next(cycles), [_path("route", trip) for trip in trips]
        later = [f"{paths[0]}?depart_at={now_s + wait_s}" for wait_s in LATER_S.values()]
        for name, url in urls.items():
            again = later if name == OURS else paths[:1] * len(later)
            seconds[name].append(_ask(url, paths + again, PAUSE_S)[0])
    figures = {
        "A route, median": lambda each: np.median(each[:, :ROUTES_A_CYCLE]),
        "A route, 90th percentile": lambda each: np.quantile(each[:, :ROUTES_A_CYCLE], 0.9),
        "A snapshot's first route, median": lambda each: np.median(each[:, 0]),
    }
    for at, label in enumerate(LATER_S, ROUTES_A_CYCLE):
        figures[f"Its first that leaves {label}"] = lambda each, at=at: np.median(each[:, at])
    return [
        _row(label, {name: figure(np.array(each)) for name, each in seconds.items()}, ROUTE_TARGET)
        for label, figure in figures.items()
    ]


def _table_row(urls: dict[str, str], cycles: Iterator[int], points: np.ndarray, size: int) -> list:
    """Each table is the first of its snapshot."""
    (repeats, target), random = TABLES[size], np.random.default_rng(size)
    seconds = {name: [] for name in urls}
    for _ in range(repeats):
        next(cycles)
        chosen = random.choice(points, size, replace=False)
        for name, url in urls.items():
            path = _path("table", chosen, "?annotations=duration,distance")
            seconds[name] += _ask(url, [path], PAUSE_S)[0]
    medians = {name: np.median(each) for name, each in seconds.items()}
    return _row(f"A table of {size:,} points", medians, target)


def _short_cuts(url: str, points: np.ndarray) -> float:
    """In tables of 25 points, the share of pairs for which a way by a third point is quicker."""
    shares = []
    for chosen in points[:500].reshape(-1, 25, 2):
        direct_s = np.array(
            orjson.loads(_ask(url, [_path("table", chosen)])[1])["durations"], float
        )
        by_third_s = np.fmin.reduce(direct_s[:, :, None] + direct_s, axis=1)
        shares.append((by_third_s < direct_s - SHORT_CUT_S).sum() / (25 * 24))
    return float(np.mean(shares))


def _means_below_medians(server: Server, ends: np.ndarray) -> float:
    """The share of trips by their ends whose mean is less than their median."""
    batch = {"routes": [{"from": origin, "to": goal} for origin, goal in ends[:250].tolist()]}
    routes = server.client.post("/v1/routes/batch", json=batch).json()["routes"]
    found = [route for route in routes if "error" not in route]
    return float(np.mean([each["mean_travel_time_s"] < each["travel_time_s"] for each in found]))


def _beside_a_table(url: str, points: np.ndarray, ends: np.ndarray) -> tuple[float, list[float]]:
    """The seconds of a ``/v1/matrix``, and of the routes that are asked while it is filled."""

    def fill() -> float:
        started = time.perf_counter()
        with load.connect(url) as connection:
            body = orjson.dumps({"sources": points.tolist()})
            if (status := load.call(connection, "/v1/matrix", body)[0]) != 200:
                raise RuntimeError(f"/v1/matrix answered {status}")
        return time.perf_counter() - started

    with ThreadPoolExecutor(1) as thread:
        table, routes_s = thread.submit(fill), []
        while not (routes_s and table.done()):
            time.sleep(0.02)
            routes_s += _ask(url, [_path("route", ends[len(routes_s) % len(ends)])])[0]
        return table.result(), routes_s


def measure(name: str, store: Path | None, sizes: list[int]) -> None:
    city = CITIES[name]
    release = Release("now", ROOT, ROOT / "build" / "tables" / name, city)
    if store is None and not release.store.exists():
        release.build(_fixes(city, for_history=True))
    trips = pl.read_parquet(city.folder() / "trips.parquet")
    trips = trips.sample(fraction=1, shuffle=True, seed=0)
    ends = np.array(trips.select("origin", "destination").rows())
    points, largest = ends[:, 1], max(sizes)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        osrm = Osrm(city.folder() / "network.osm.pbf", folder)
        osrm.load(speeds=None)
        osrm.contract()
        server = stack.enter_context(release.serving("--clock", "manual", store=store, cycle_s=300))
        urls = {OURS: server.url}
        for label, algorithm in ((MLD, "mld"), (CH, "ch")):
            urls[label] = str(stack.enter_context(osrm.serving(algorithm)).base_url).rstrip("/")
        cycles = _cycles(server, _fixes(city, for_history=False), city.LIVE_FROM_S + 8 * 3600)
        next(cycles)
        for url in urls.values():  # builds the indexes
            _ask(url, [_path("route", ends[-1]), _path("table", points[-5:])])
        rows = _route_rows(urls, cycles, ends)
        before_mb = server.peak_memory_mb()
        rows += [_table_row(urls, cycles, points, size) for size in sizes]
        header = ["Request", *(f"{each}, ms" for each in urls), "Of MLD", "Of CH", "Target, of MLD"]
        print_table(f"{name.replace('_', ' ').title()}, over HTTP", header, rows)
        table_s, routes_s = _beside_a_table(server.url, points[:largest], ends)
        print(
            f"\n/v1/matrix took {table_s:.2f} s for {largest:,} points. Meanwhile a route took "
            f"{1000 * np.median(routes_s):.1f} ms, and at most {1000 * max(routes_s):.1f} ms.\n"
            f"The server's peak memory was {before_mb:,.0f} MB before the tables, and "
            f"{server.peak_memory_mb():,.0f} MB after them.\n"
            f"Among 25 points, a way by a third beats {_short_cuts(server.url, points):.1%} of the "
            f"direct trips by over {SHORT_CUT_S} s. The mean lies below the median in "
            f"{_means_below_medians(server, ends):.1%} of trips.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--city", action="append", choices=CITIES, help="both by default")
    parser.add_argument("--store", action="append", type=Path, help="a model for each city")
    parser.add_argument("--points", action="append", type=int, choices=TABLES)
    arguments = parser.parse_args()
    cities = arguments.city or list(CITIES)
    stores = arguments.store or [None] * len(cities)
    if len(stores) != len(cities):
        parser.error(f"give --store once for each of {', '.join(cities)}, in that order")
    peers.program("python")
    for name, store in zip(cities, stores, strict=True):
        measure(name, store, arguments.points or list(TABLES))


if __name__ == "__main__":
    main()
