"""The same matching on a Dask cluster. Fixes pass between workers, never through the client."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import polars as pl

from roadmirror.cluster import connect
from roadmirror.matching.batch import MatchedShare, match_share, no_fixes, vehicle_shares
from roadmirror.matching.matcher import Matcher
from roadmirror.network.reading import read_network
from roadmirror.observations.fixes import read_fixes
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.report import ReadReport
from roadmirror.tables.sources import list_files

_ROWS_PER_PART = 2_000_000
_MIN_PARTS = 4


def match_on_cluster(
    address: str, paths: Sequence[Path], network: Path, options: ReadOptions, report: ReadReport
) -> Iterator[MatchedShare]:
    """Each part of the input is read by one task, and each share of the vehicles matched by one.

    The workers must see the files under the same paths. No task holds anything that cannot be
    computed again from them, so the work outlives any worker.
    """
    files = [file.resolve() for path in paths for file in list_files(path, report.warn)]
    shares = vehicle_shares(files)
    with connect(address) as client:
        from dask.delayed import delayed

        matcher = delayed(partial(_load_matcher, network.resolve(), options))()
        parts = [
            delayed(partial(_read_part, file, rows, options, shares))(matcher.area)
            for file in files
            for rows in _row_ranges(file, math.ceil(_MIN_PARTS / len(files)))
        ]
        matched = [
            delayed(_match_parts)(matcher, 1 / len(shares), [part[1][share] for part in parts])
            for share in range(len(shares))
        ]
        reports = delayed([part[0] for part in parts])
        futures = deque(client.compute([reports, *matched]))  # type: ignore[no-untyped-call]
        for part_report in futures.popleft().result():
            report.merge(part_report)
        report.require_usable_rows(paths)
        while futures:  # A worker frees a result once its future is let go.
            yield futures.popleft().result()


def _row_ranges(file: Path, at_least: int) -> Sequence[range | None]:
    """Only Parquet can be read from the middle. A worker says what is wrong with a bad file."""
    try:
        rows = pl.scan_parquet(file, glob=False).select(pl.len()).collect().item()
    except (OSError, pl.exceptions.PolarsError):
        return [None]
    size = min(_ROWS_PER_PART, math.ceil(rows / at_least))
    return [range(at, min(at + size, rows)) for at in range(0, rows, size)] if rows else [None]


def _load_matcher(network: Path, options: ReadOptions) -> Matcher:
    return Matcher(read_network(network, options))


def _read_part(
    file: Path,
    rows: range | None,
    options: ReadOptions,
    shares: list[pl.Expr],
    area: Sequence[float],
) -> tuple[ReadReport, list[list[pl.DataFrame]]]:
    report = ReadReport()
    chunks = list(read_fixes([file], options, report, area, rows))
    return report, [[chunk.filter(share) for chunk in chunks] for share in shares]


def _match_parts(
    matcher: Matcher, fraction: float, parts: list[list[pl.DataFrame]]
) -> MatchedShare:
    frames = [frame for part in parts for frame in part]
    if not frames:
        raise no_fixes()
    return match_share(matcher, fraction, *frames)
