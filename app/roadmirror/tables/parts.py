"""Cuts an input into parts that workers can read on their own."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.sources import list_files

_MOST_ROWS = 2_000_000
_FEWEST_PARTS = 4


class Part(NamedTuple):
    path: Path  # absolute: every worker must see it there
    rows: range | None  # None for all that the path holds


def input_parts(paths: Sequence[Path], report: ReadReport) -> Iterator[Part]:
    """Only Parquet can be read from the middle. A worker says what is wrong with a bad file."""
    for path in paths:
        files = list_files(path, report.warn)
        counts = [_parquet_rows(file) for file in files]
        if not counts or not all(counts):
            yield Part(path.resolve(), None)  # whole, since a folder's other files are skipped
            continue
        size = min(_MOST_ROWS, math.ceil(sum(counts) * len(paths) / _FEWEST_PARTS))
        for file, rows in zip(files, counts, strict=True):
            for first in range(0, rows, size):
                yield Part(file.resolve(), range(first, min(first + size, rows)))


def _parquet_rows(file: Path) -> int:
    try:
        return int(pl.scan_parquet(file, glob=False).select(pl.len()).collect().item())
    except (OSError, pl.exceptions.PolarsError):
        return 0
