"""What the commands' users wait for: matching, and the way from an extract to a served model."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import polars as pl

from benchmarks import san_francisco
from benchmarks.city.releases import Release, extract
from benchmarks.matching.command import CommandRun
from benchmarks.report import print_table
from benchmarks.routers import Osrm, Valhalla, build_valhalla
from roadmirror.matching.silences import MAX_GAP_MS

MATCHED_CABS = 40
_PEER_TRACES = 300
_LONGEST_TRACE = 100  # OSRM's own limit


def history(cabs: int) -> pl.DataFrame:
    return san_francisco.fixes(cabs).filter(pl.col("timestamp") < san_francisco.LIVE_FROM_S)


def model(now: Release, earlier: Release, cabs: int) -> None:
    """The releases take turns, since a machine's speed drifts. A stage gets its mean time."""
    fixes = history(cabs)
    turns = [release.build(fixes) for release in (now, earlier, earlier, now)]
    built = {now.name: _mean(turns[0], turns[3]), earlier.name: _mean(turns[1], turns[2])}
    tenth = replace(now, name="now, a tenth of the cabs", folder=now.folder.with_name("tenth"))
    built[tenth.name] = tenth.build(history(cabs // 10))
    total_s = {name: sum(run.seconds for run in runs.values()) for name, runs in built.items()}
    print_table(
        f"From the extract and {fixes.height:,} fixes to a served model, in seconds (targets: "
        f"no slower than {earlier.name}, under 4 GB, and at most 12 times a tenth)",
        ["Release", *built[now.name], "All", "Now takes, times that", "Peak MB"],
        (
            [
                name,
                *(f"{run.seconds:.1f}" for run in runs.values()),
                f"{total_s[name]:.1f}",
                f"{total_s[now.name] / total_s[name]:.2f}",
                f"{max(run.peak_mb for run in runs.values()):,.0f}",
            ]
            for name, runs in built.items()
        ),
    )


def _mean(*builds: dict[str, CommandRun]) -> dict[str, CommandRun]:
    """Each stage's mean seconds, with its highest peak of memory."""
    return {
        stage: CommandRun(
            fmean(build[stage].seconds for build in builds),
            max(build[stage].peak_mb for build in builds),
        )
        for stage in builds[0]
    }


def matching(now: Release, earlier: Release, osrm: Osrm, cabs: int = MATCHED_CABS) -> None:
    """A start is a run on 100 fixes. A rate leaves out the start, and the peers' loading."""
    fixes = history(cabs)
    traces, starts_s, rates = _traces(fixes), {}, {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        few, every, out = (folder / f"{stem}.parquet" for stem in ("few", "every", "out"))
        fixes.sort("vehicle_id", "timestamp").head(100).write_parquet(few)
        fixes.write_parquet(every)
        for release in (now, earlier):
            flags = "--network", release.network, "--out", out
            *short_s, long_s = (
                release.run("match", path, *flags, POLARS_MAX_THREADS="1").seconds
                for path in (few, few, few, every)
            )
            starts_s[release.name] = start_s = sorted(short_s)[1]
            rates[release.name] = fixes.height / (long_s - start_s)
        with osrm.serving() as client:
            rates["OSRM"] = _rate(traces, lambda trace: client.get(_osrm_path(trace)).is_success)
        with Valhalla(build_valhalla(extract(), folder / "valhalla", with_tar=False)) as valhalla:
            rates["Valhalla"] = _rate(
                traces, lambda trace: valhalla.ask("trace_attributes", _valhalla_request(trace))
            )
    print_table(
        f"Matching {fixes.height:,} fixes on one thread; "
        f"the peers match {len(traces)} of the traces",
        ["Matcher", "Fixes a second", "Now is faster by"],
        ((name, f"{rate:,.0f}", f"{rates[now.name] / rate:.2f}") for name, rate in rates.items()),
    )
    print_table(
        "The start of `roadmirror match`",
        ["Release", "Seconds", "Now is faster by"],
        ((name, f"{s:.2f}", f"{s / starts_s[now.name]:.2f}") for name, s in starts_s.items()),
    )


def _traces(fixes: pl.DataFrame) -> list[pl.DataFrame]:
    """A sample of the runs of one cab's fixes that have no long silence."""
    step_s = pl.col("timestamp").diff().over("vehicle_id")
    fixes = fixes.sort("vehicle_id", "timestamp").filter(step_s.fill_null(1) > 0)
    fixes = fixes.with_columns(trace=(1000 * step_s > MAX_GAP_MS).fill_null(True).cum_sum())
    fixes = fixes.filter(pl.len().over("trace").is_between(2, _LONGEST_TRACE))
    chosen = fixes["trace"].unique().sort().sample(_PEER_TRACES, seed=0)
    return fixes.filter(pl.col("trace").is_in(chosen.implode())).partition_by("trace")


def _rate(traces: list[pl.DataFrame], match: Callable[[pl.DataFrame], object]) -> float:
    match(traces[0])
    started = time.perf_counter()
    matched = sum(bool(match(trace)) for trace in traces)
    seconds = time.perf_counter() - started
    if 2 * matched < len(traces):
        raise RuntimeError(f"A peer matched only {matched} of {len(traces)} traces.")
    return sum(map(len, traces)) / seconds


def _osrm_path(trace: pl.DataFrame) -> str:
    places = ";".join(f"{lon},{lat}" for lon, lat in zip(trace["lon"], trace["lat"], strict=True))
    times, radii = ";".join(map(str, trace["timestamp"])), ";".join(["10"] * len(trace))
    query = f"timestamps={times}&radiuses={radii}&overview=false&annotations=nodes"
    return f"/match/v1/driving/{places}?{query}"


def _valhalla_request(trace: pl.DataFrame) -> dict[str, object]:
    return {
        "shape": trace.select("lon", "lat", time="timestamp").to_dicts(),
        "costing": "auto",
        "shape_match": "map_snap",
        "trace_options": {"gps_accuracy": 10, "search_radius": 50},
        "filters": {"action": "include", "attributes": ["edge.id"]},
    }
