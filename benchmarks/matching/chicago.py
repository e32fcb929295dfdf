"""The real fixes of Ahmed, Karagiorgou, Pfoser and Wenk (2015), and their street map."""

from pathlib import Path

import polars as pl

from roadmirror.network.segment_files import read_network
from roadmirror.network.segments import Network
from roadmirror.observations.fixes import read_fixes
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport

FIXES = Path("chicago/fixes.csv.gz")
NETWORK = Path("chicago/segments.csv")


def read_chicago(data: Path) -> tuple[Network, pl.DataFrame]:
    fixes = pl.concat(read_fixes([data / FIXES], ReadOptions(), ReadReport()))
    return read_network(data / NETWORK), fixes


def started_together(fixes: pl.DataFrame) -> pl.DataFrame:
    """A month of trips as one live fleet."""
    time_ms = pl.col("time_ms")
    return fixes.with_columns(time_ms - time_ms.min().over("vehicle") + time_ms.min())
