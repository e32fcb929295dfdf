"""Matching files of any size: the fixes are shared out by vehicle, and each share matched alone."""

import math
import tempfile
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from roadmirror.errors import InputError
from roadmirror.matching.cleaning import count_outcomes
from roadmirror.matching.diagnosis import count_traces, diagnose
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.matching.silences import LONG_STEP_MS, LONGEST_GAP_MS
from roadmirror.matching.stops import driving_times
from roadmirror.matching.symptoms import count_symptoms, in_two_places
from roadmirror.matching.twins import fingerprints
from roadmirror.matching.usual_times import LongSteps, learn_means
from roadmirror.matching.whole_fleet import MatchedShare, no_room, traffic_in
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.observations.fixes import read_fixes
from roadmirror.observations.vehicle_ids import hash_vehicles
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.sources import list_files

_USUAL_SHARES = 16
_LEAST_SHARE_BYTES, _MOST_SHARE_BYTES = 10_000, 32_000_000  # of the files
_FIXES_AT_ONCE = 100_000  # The matcher needs about a kilobyte for each.
_FIRST_PASS_FIXES = 150_000  # of slow trackers, from which the usual times are learnt


def vehicle_shares(paths: Sequence[Path], report: ReadReport) -> list[pl.Expr]:
    """Filters that split the vehicles evenly, and depend on nothing but the input."""
    files = [file for path in paths for file in list_files(path, report.warn)]
    size = sum(file.stat().st_size for file in files if file.exists())
    count = min(_USUAL_SHARES, 1 + size // _LEAST_SHARE_BYTES)
    count = max(count, math.ceil(size / _MOST_SHARE_BYTES))
    edges = [2**64 * share // count - 2**63 for share in range(count + 1)]
    return [pl.col("vehicle").is_between(low, high - 1) for low, high in pairwise(edges)]


def sample_long_steps(matcher: Matcher, fraction: float, share: pl.LazyFrame) -> LongSteps | None:
    """The first pass over a share: match some fixes of its slow trackers, if it has any."""
    step_ms = pl.col("time_ms").sort().diff()
    long_share = step_ms.filter(step_ms <= LONGEST_GAP_MS).ge(LONG_STEP_MS).mean()
    slow = share.group_by("vehicle").agg(is_slow=long_share > 0.5).filter("is_slow").collect()
    if slow.is_empty():
        return None
    fixes = sorted_fixes(share.join(slow.lazy(), on="vehicle", how="semi").collect())
    return matcher.match(fixes[: math.ceil(fraction * _FIRST_PASS_FIXES)]).find_long_steps()


def with_learnt_times(matcher: Matcher, samples: Iterable[LongSteps | None]) -> Matcher:
    """The matcher for the second pass, from the first pass over each share."""
    if not (found := [sample for sample in samples if sample is not None]):
        return matcher
    steps = LongSteps.concat(found)
    return matcher.with_means(learn_means(matcher.roads, steps), steps.driven.sum(axis=0))


def match_share(matcher: Matcher, fraction: float, *frames: pl.DataFrame) -> MatchedShare:
    """Match frames that together hold all the fixes of their vehicles."""
    table = pl.concat(frames, how="vertical_relaxed")
    fixes, counts, traces = sorted_fixes(table), Counter[str](), Counter[str]()
    vehicle = np.ascontiguousarray(fixes["vehicle"])
    cuts = np.unique(vehicle.searchsorted(vehicle[_FIXES_AT_ONCE::_FIXES_AT_ONCE]))
    parts, standstills, driving, doubled = [], [], [], []
    for some in np.split(fixes, cuts):
        matching = matcher.match(some)
        counts.update(count_outcomes(matching.outcome))
        traces.update(count_traces(some, matching))
        traces.update(count_symptoms(matcher.roads, some, matching))
        doubled += in_two_places(some, matching.position).tolist()
        parts.append(matching.traversals)
        standstills.append(matching.standstills)
        driving.append(driving_times(some["vehicle"], matching.driven_ms))
    traversals = Observations.concat(parts)
    names = table.select("vehicle", "vehicle_id").unique("vehicle").sort("vehicle")
    observations = traversals.table(matcher.network).with_columns(
        travel_time_s=traversals.travel_time_s.astype(float).round(3),
        vehicle_id=names["vehicle_id"][
            names["vehicle"].to_numpy().searchsorted(traversals.vehicle)
        ],
        vehicle=traversals.vehicle,
        fingerprint=fingerprints(traversals),
    )
    return MatchedShare(
        observations,
        np.concatenate(standstills),
        np.concatenate(driving),
        names.filter(pl.col("vehicle").is_in(doubled))["vehicle_id"].to_list(),
        counts,
        traces,
        fraction,
    )


def match_files(
    paths: Sequence[Path], matcher: Matcher, options: ReadOptions, report: ReadReport
) -> Iterator[MatchedShare]:
    """Match on this machine's cores. The fixes wait in a private temporary folder."""
    shares = vehicle_shares(paths, report)
    threads = pl.thread_pool_size()  # which heeds a container's share of the cores
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(threads) as pool:
        waiting = _put_aside(read_fixes(paths, options, report, matcher.network.area), Path(folder))

        sample = partial(sample_long_steps, matcher, 1 / len(shares))
        taught = with_learnt_times(matcher, pool.map(sample, map(waiting.filter, shares)))

        def run(share: pl.Expr) -> MatchedShare:
            return match_share(taught, 1 / len(shares), waiting.filter(share).collect())

        running: deque[Future[MatchedShare]] = deque()
        for share in shares:
            running.append(pool.submit(run, share))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)


def traversals_in(
    paths: Sequence[Path], network: Network, options: ReadOptions, report: ReadReport, key: bytes
) -> Iterator[Observations]:
    """Match files for ``calibrate``: their traversals, with vehicle ids hashed under ``key``."""
    counts, traces = Counter[str](), Counter[str]()
    shares = match_files(paths, Matcher(network), options, report)
    for table in traffic_in(shares, counts, traces, report):
        yield Observations.of(
            network.rows(table["segment_id"]),
            table["timestamp"].dt.epoch("ms"),
            table["travel_time_s"],
            vehicle=hash_vehicles(table["vehicle_id"], key),
        )
    if cause := diagnose(counts, traces, lambda: network):
        report.warn(cause)


def _put_aside(chunks: Iterator[pl.DataFrame], folder: Path) -> pl.LazyFrame:
    """Write the fixes to Parquet, sorted by vehicle so that a share can skip the others' rows."""
    files = []
    for number, chunk in enumerate(chunks):
        files.append(folder / f"{number}.parquet")
        try:
            chunk.sort("vehicle").write_parquet(files[-1], compression="lz4", row_group_size=16_384)
        except (OSError, pl.exceptions.ComputeError) as error:
            raise no_room(folder, error) from error
    if not files:
        raise no_fixes()
    return pl.scan_parquet(files, glob=False)


def no_fixes() -> InputError:
    return InputError("There is no fix in the files given.", code="no_usable_rows")
