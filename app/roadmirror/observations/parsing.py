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
from roadmirror.observations.vehicle_ids import hash_vehicles
from roadmirror.observations.wide import LongOrWide, lengthen
from roadmirror.tables.bodies import body_rows
from roadmirror.tables.files import read_files, table_rows
from roadmirror.tables.kinds import OBSERVATIONS
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport, Rejection
from roadmirror.tables.rows import ReadContext, Rows

_UNIT_SAMPLE = 10_000
_FEWEST_TO_JUDGE_UNITS = 20
_USUAL_TOP_KMH = (35.0, 160.0)  # the 99th percentile of real speeds
_USUAL_TOP_SHARE = (0.75, 1.55)  # the 95th percentile, as a share of free flow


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
    rows: range | None = None,
    vehicle_key: bytes = b"",
    vehicle_ids: dict[int, str] | None = None,
) -> Iterator[Observations]:
    """The observations in files, folders and archives, in chunks of bounded size.

    ``rows`` reads only that part of one Parquet file, for a worker. ``vehicle_ids`` is filled with
    the id that each hash stands for.
    """

    def check(chunk: Rows) -> Observations:
        if vehicle_ids is not None and "vehicle_id" in chunk.cells:
            ids = chunk.text("vehicle_id").drop_nulls().unique()
            vehicle_ids.update(zip(hash_vehicles(ids, vehicle_key).tolist(), ids, strict=True))
        return check_observations(chunk, network, vehicle_key)

    speeds = _SpeedSample(network)
    for chunk in read_files(
        paths, LongOrWide.of(network), options, report, check, _long_rows, rows
    ):
        if len(chunk):
            speeds.add(chunk)
            yield chunk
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


def _long_rows(file: IO[bytes], context: ReadContext) -> Iterator[Rows]:
    return map(lengthen, table_rows(file, context))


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
        top, (low, high) = float(np.quantile(speed_kmh, 0.99)), _USUAL_TOP_KMH
        finding = f"The top speeds are about {top:.0f} km/h"
        if np.isfinite(share).mean() > 0.5:
            top, (low, high) = np.nanquantile(share, 0.95), _USUAL_TOP_SHARE
            finding += f", or {top:.0%} of free flow"
        if not low <= top <= high:
            guess = "mph or m/s read as km/h" if top < low else "km/h read as mph or m/s"
            report.warn(
                f"{finding}, which suggests a wrong unit, such as {guess}. "
                "Check the units of the speeds, the travel times and the network's lengths."
            )
