"""What a server's users wait for: routes, cycles, the past and ingest, over loopback."""

import re
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

import numpy as np
import orjson
import polars as pl
from prometheus_client.parser import text_string_to_metric_families

from benchmarks import load, san_francisco, toronto
from benchmarks.city.releases import BUILD, Release
from benchmarks.ingest import ingest_rate
from benchmarks.report import print_table
from benchmarks.routers import Osrm
from benchmarks.simulated_city import city_store
from roadmirror.network.segment_files import read_network
from roadmirror.network.segments import Network
from tests.servers import Server, running

SLOT_S = 300
MORNING_S = san_francisco.LIVE_FROM_S + 8 * 3600
LIVE_CABS = 400
ROUTES = 400
BATCH_ROUTES = 100
_TURN_ROUTES = 50  # The servers take turns, so that a change in the machine's speed falls on all.
_SETTLING_S = 0.2  # After a new slot, a server saves a checkpoint. That must not slow the other.
_JSON = {"Content-Type": "application/json"}

Request = tuple[str, bytes | None]


def _seconds(url: str, requests: Sequence[Request]) -> list[float]:
    """The time of each request, on one connection. Any refusal is an error."""
    seconds = []
    with load.connect(url) as connection:
        connection.connect()
        for path, body in requests:
            started = time.perf_counter()
            status, answer = load.call(connection, path, body, _JSON)
            seconds.append(time.perf_counter() - started)
            if status != 200:
                raise RuntimeError(f"{path}: {status} {answer[:300]!r}")
    return seconds


def _in_turns(sides: dict[str, tuple[str, list[Request]]]) -> dict[str, list[float]]:
    seconds = {name: [] for name in sides}
    for url, requests in sides.values():
        _seconds(url, requests[:20])  # builds the indexes
    for start in range(0, ROUTES, _TURN_ROUTES):
        for name, (url, requests) in sides.items():
            seconds[name] += _seconds(url, requests[start : start + _TURN_ROUTES])
    return seconds


def _posts(path: str, bodies: Sequence[object]) -> list[Request]:
    return [(path, orjson.dumps(body)) for body in bodies]


def _play(servers: Sequence[Server], slots: int, fixes: pl.DataFrame, from_s: int) -> np.ndarray:
    """Post each slot's fixes and run its cycle. Returns the cycles' seconds, a column a server.

    The servers take turns to go first, so that neither gains by its place.
    """
    seconds, order = np.empty((slots, len(servers))), list(enumerate(servers))
    for slot, now_s in enumerate(range(from_s, from_s + slots * SLOT_S, SLOT_S)):
        batch = fixes.filter(pl.col("timestamp").is_between(now_s - SLOT_S, now_s - 1)).write_csv()
        cycle = _posts("/v1/cycles", [{"at": datetime.fromtimestamp(now_s, UTC).isoformat()}])
        for column, server in order:
            server.client.post("/v1/probes", content=batch).raise_for_status()
            (seconds[slot, column],) = _seconds(server.url, cycle)
            server.client.get("/readyz").raise_for_status()
            time.sleep(_SETTLING_S)
        order.reverse()
    return seconds


@contextmanager
def _on_manual_clocks(releases: Sequence[Release]) -> Iterator[list[Server]]:
    """They match and cycle only when asked, so no work is done outside the time taken."""
    with ExitStack() as stack:
        yield [stack.enter_context(r.serving("--clock", "manual", cycle_s=300)) for r in releases]


def cycle(now: Release, earlier: Release) -> None:
    _cycle(now, earlier, f"{LIVE_CABS} cabs' fixes", san_francisco.fixes(LIVE_CABS), MORNING_S)


def toronto_cycle(*releases: Release) -> None:
    """In the evening of the slowdown. The models are made once, and kept."""
    fixes = toronto.fixes()
    now, earlier = (
        replace(r, folder=BUILD.with_name("toronto") / r.name, city=toronto) for r in releases
    )
    for release in (now, earlier):
        if not release.store.exists():
            release.build(fixes.filter(pl.col("timestamp") < toronto.LIVE_FROM_S))
    _cycle(now, earlier, "Toronto's buses in the evening", fixes, toronto.LIVE_FROM_S + 16 * 3600)


def _cycle(now: Release, earlier: Release, title: str, fixes: pl.DataFrame, from_s: int) -> None:
    with _on_manual_clocks([now, earlier]) as servers:
        each_s = _play(servers, 60, fixes, from_s)[12:]
        for server in servers:  # A server goes on without a matcher that fails, and is then quick.
            if not re.search(r'outcome="matched"} [1-9]', server.client.get("/metrics").text):
                raise RuntimeError(f"A server matched no fix:\n{server.log()}")
    # The machine's speed drifts, so each cycle is compared with the other release's of its slot.
    figures = np.median(each_s, axis=0), np.median(each_s / each_s[:, :1], axis=0)
    print_table(
        f"A cycle that matches five minutes of {title}",
        ["Release", "Median ms", "Now is faster by"],
        (
            (release.name, f"{1000 * seconds:.0f}", f"{ratio:.2f}")
            for release, seconds, ratio in zip((now, earlier), *figures, strict=True)
        ),
    )


def past(now: Release, hours: int = 7) -> None:
    """Times of the last hour, so that the log holds all six hours that the engine remembers."""
    slots = hours * 3600 // SLOT_S
    times_s = [MORNING_S + (slots - back) * SLOT_S for back in range(2, 12, 2)]
    with _on_manual_clocks([now]) as (server,):
        _play([server], slots, san_francisco.fixes(LIVE_CABS), MORNING_S)
        segment_id = quote(read_network(now.network).ids[0])
        paths = {
            "One segment": f"/v1/predictions/{segment_id}",
            "All segments": "/v1/predictions",
            "Jams": "/v1/jams",
        }
        rows = []
        for offset_s, (name, path) in enumerate(paths.items()):  # so that no two share an answer
            twice = [(f"{path}?at={at_s + offset_s}", None) for at_s in times_s for _ in range(2)]
            medians_s = np.median(np.reshape(_seconds(server.url, twice), (-1, 2)), axis=0)
            rows.append([name, *(f"{1000 * seconds:.0f}" for seconds in medians_s)])
    title = f"The past with `at`, after {hours} hours of {LIVE_CABS} cabs' fixes"
    print_table(title, ["Request", "First, median ms", "Again, median ms"], rows)


def routes(now: Release, earlier: Release, osrm: Osrm) -> None:
    trips = san_francisco.trips(days=4).sample(ROUTES, seed=0)
    pairs = [{"from": a, "to": b} for a, b in trips.select("origin", "destination").rows()]
    by_ends = _posts("/v1/routes", pairs)
    given = _posts("/v1/routes", [{"segment_ids": ids} for ids in trips["segment_ids"].to_list()])
    # Our answer has the line and each hop's time, so OSRM is asked for those too.
    query = "overview=full&geometries=geojson&annotations=duration,distance,nodes"
    places = (";".join("{},{}".format(*end) for end in pair.values()) for pair in pairs)
    of_osrm = [(f"/route/v1/driving/{ends}?{query}", None) for ends in places]
    with _on_manual_clocks([now, earlier]) as servers, osrm.serving() as peer:
        _play(servers, 6, san_francisco.fixes(LIVE_CABS), MORNING_S)
        ours, theirs = (server.url for server in servers)
        seconds = _in_turns(
            {
                "now": (ours, by_ends),
                earlier.name: (theirs, by_ends),
                "osrm-routed, MLD": (str(peer.base_url).rstrip("/"), of_osrm),
                "now, segments given": (ours, given),
                f"{earlier.name}, segments given": (theirs, given),
            }
        )
        batches = [{"routes": pairs[i : i + BATCH_ROUTES]} for i in range(0, ROUTES, BATCH_ROUTES)]
        batches_s = _seconds(ours, _posts("/v1/routes/batch", batches))
    _print_routes(
        f"{ROUTES} real trips by their ends, over HTTP (targets: 0.5 against OSRM, "
        "and a 99th percentile within 5 medians)",
        seconds,
    )
    print(
        f"\nIn batches of {BATCH_ROUTES}, with no details, a route takes "
        f"{1000 * sum(batches_s) / ROUTES:.2f} ms on average: "
        f"{sum(seconds['now']) / sum(batches_s):.2f} times faster than one by one."
    )


def large_routes(now: Release, segments: int = 1_000_000) -> None:
    store, rng = city_store(segments), np.random.default_rng(0)
    corners = store.load().network.bounds[:, :2]
    pairs = []
    for origin in rng.choice(corners, ROUTES):
        goal = rng.choice(corners[(abs(corners - origin) < 0.05).all(axis=1)])
        pairs.append({"from": origin.tolist(), "to": goal.tolist()})
    with now.serving("--clock", "manual", store=store.path) as server:
        seconds = _in_turns({"now": (server.url, _posts("/v1/routes", pairs))})
    title = f"Routes between points within 0.05 degrees, on {segments:,} simulated segments"
    _print_routes(title, seconds)


def _print_routes(title: str, seconds: dict[str, list[float]]) -> None:
    rows = []
    for name, each_s in seconds.items():
        median_s, slow_s = np.percentile(each_s, [50, 99])
        ratios = slow_s / median_s, median_s / np.median(seconds["now"])
        rows.append([name, *(f"{x:.2f}" for x in (1000 * median_s, 1000 * slow_s, *ratios))])
    print_table(title, ["Server", "Median ms", "99% ms", "In medians", "Now is faster by"], rows)


def _templates(*releases: Release) -> list[bytes]:
    network, *others = (read_network(release.network) for release in releases)
    shared = [network.ids.is_in(other.ids.implode()) for other in others]
    # A reading is rounded to a tenth of a second, which is too coarse for the shortest segments.
    network = Network.from_columns(network.segments.filter(*shared, pl.col("length_m") > 20))
    rng = np.random.default_rng(0)
    return [load.template(network, load.BATCH_ROWS, rng) for _ in range(200)]


@contextmanager
def _bare_stack() -> Iterator[Server]:
    command = (sys.executable, "-m", "benchmarks.ingest_peer")
    with (
        tempfile.TemporaryDirectory() as folder,
        running(Path(folder, "peer.db"), command=command) as peer,
    ):
        yield peer


def ingest(now: Release, earlier: Release, seconds: float = 2) -> None:
    templates = _templates(now, earlier)
    with _bare_stack() as peer, now.serving() as ours, earlier.serving() as theirs:
        servers = {"now": ours, earlier.name: theirs, "Bare FastAPI and SQLite": peer}
        rounds = []
        for _ in range(4):
            for server in servers.values():
                rounds.append(ingest_rate(server.url, templates, seconds))
                if server is not peer:  # so that its cycle takes no time from the next server
                    server.client.post("/v1/cycles").raise_for_status()
        rates = np.median(np.reshape(rounds, (4, -1))[1:], axis=0)
        peaks_mb = [server.peak_memory_mb() for server in servers.values()]
    print_table(
        "A burst of durable ingest (target: 0.8 of the bare stack)",
        ["Server", "Observations a second", "Now is faster by", "Peak MB"],
        (
            (name, f"{rate:,.0f}", f"{rates[0] / rate:.2f}", f"{peak_mb:,.0f}")
            for name, rate, peak_mb in zip(servers, rates, peaks_mb, strict=True)
        ),
    )


def lasting_ingest(now: Release, minutes: int = 10) -> None:
    """As fast as the server takes them, until its late window has been full for some minutes."""
    templates, rows = _templates(now), []
    with _bare_stack() as peer:
        bare = ingest_rate(peer.url, templates, 30)
    with now.serving() as server:
        for minute in range(1, minutes + 1):
            rate = ingest_rate(server.url, templates, 60)
            families = text_string_to_metric_families(server.client.get("/metrics").text)
            gauge = {sample.name: sample.value for each in families for sample in each.samples}
            figures = (
                gauge["roadmirror_late_window_seconds"] / 60,
                gauge["roadmirror_snapshot_age_seconds"],
                server.peak_memory_mb(),
            )
            rows.append([minute, f"{rate:,.0f}", f"{rate / bare:.2f}", *map(round, figures)])
    print_table(
        f"Ingest that lasts (targets: 50,000 a second or half of the bare stack's {bare:,.0f}, "
        "in under 4 GB)",
        ["Minute", "A second", "Of the bare stack", "Late window, min", "Age, s", "Peak MB"],
        rows,
    )
