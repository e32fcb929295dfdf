"""Observations from files and from request bodies, through the same checks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations
from roadmirror.observations.checks import check_observations
from roadmirror.observations.wide import LongOrWide, lengthen
from roadmirror.tables.bodies import body_rows
from roadmirror.tables.files import read_files, table_rows
from roadmirror.tables.layouts import OBSERVATIONS
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.report import ReadReport, Rejection
from roadmirror.tables.rows import Reading, Rows

_UNIT_SAMPLE = 10_000
_FEWEST_TO_JUDGE_UNITS = 20
# Where the fastest twentieth of real traffic lies: in km/h, and as a share of free flow.
_USUAL_TOP_KMH = (25.0, 160.0)
_USUAL_TOP_SHARE = (0.75, 1.55)


@dataclass(frozen=True, eq=False)
class Checked:
    observations: Observations
    index: Ints  # each observation's place among the request's rows
    rejected: list[Rejection]


def read_observations(
    paths: Iterable[Path],
    network: Network,
    options: ReadOptions,
    report: ReadReport,
    segments: Ints | None = None,
) -> Iterator[Observations]:
    """The observations in files, folders and archives, in chunks of bounded size.

    ``segments`` keeps only those rows of the network. The report still covers every row, so
    workers that share the files out by segment all make the same report.
    """
    speeds = _SpeedSample(network)
    wanted = None if segments is None else np.isin(np.arange(len(network)), segments)

    def check(rows: Rows) -> Observations:
        return check_observations(rows, network, vehicle_key=b"")

    for chunk in read_files(paths, LongOrWide.of(network), options, report, check, _long_rows):
        speeds.add(chunk)
        if len(kept := chunk if wanted is None else chunk[wanted[chunk.segment]]):
            yield kept
    speeds.warn_of_wrong_unit(report)


def parse_observations(
    body: bytes,
    content_type: str,
    network: Network,
    options: ReadOptions,
    *,
    now_ms: int,
    vehicle_key: bytes,
    max_rows: int,
) -> Checked:
    """The observations in a request. Whether they are too late or too early is not judged here."""
    rows = body_rows(body, content_type, OBSERVATIONS, options, max_rows)
    observations = check_observations(rows, network, vehicle_key, now_ms)
    return Checked(observations, rows.index[rows.good], rows.rejections())


def _long_rows(file: IO[bytes], reading: Reading) -> Iterator[Rows]:
    return map(lengthen, table_rows(file, reading))


class _SpeedSample:
    """An even sample of the observations, whose top speeds show a wrong unit even among jams."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._kept = Observations.concat([])
        self._stride = 1

    def add(self, chunk: Observations) -> None:
        self._kept = Observations.concat([self._kept, chunk[:: self._stride]])
        while len(self._kept) > _UNIT_SAMPLE:
            self._kept, self._stride = self._kept[::2], self._stride * 2

    def warn_of_wrong_unit(self, report: ReadReport) -> None:
        kept = self._kept
        if len(kept) < _FEWEST_TO_JUDGE_UNITS:
            return
        speed_kmh = 3.6 * self._network.length_m[kept.segment] / kept.travel_time_s
        share = speed_kmh / self._network.segments["free_flow_kmh"].to_numpy()[kept.segment]
        top_kmh = np.quantile(speed_kmh, 0.95)
        finding = f"The top speeds (95th percentile) are {top_kmh:.0f} km/h"
        top, (low, high) = float(top_kmh), _USUAL_TOP_KMH
        if np.isfinite(share).mean() > 0.5:
            top, (low, high) = np.nanquantile(share, 0.95), _USUAL_TOP_SHARE
            finding += f", and {top:.0%} of free flow"
        if not low <= top <= high:
            guess = "mph or m/s read as km/h" if top < low else "km/h read as mph or m/s"
            report.warn(
                f"{finding}, which suggests a wrong unit, such as {guess}. "
                "Check the units of the speeds, the travel times and the network's lengths."
            )
