"""A history that waits on disk, so that only the part that is being worked on is in memory."""

import mmap
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import IO, NamedTuple

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.calibration.history import Job, Result
from roadmirror.calibration.threads import in_threads
from roadmirror.observations.batch import Observations

# A job gets at most about this many observations, the newest. A fleet is learnt in one job.
MOST_ROWS = 20_000_000
_RUN_ROWS = 1_000_000
_MINUTE_MS = 60_000
_ROW = np.dtype(
    [(f.name, getattr(Observations.concat([]), f.name).dtype) for f in fields(Observations)][1:]
)


class _Run(NamedTuple):
    """Rows that are sorted by segment, at one place in the file."""

    offset: int
    segments: Ints  # those that it has
    starts: Ints  # the first row of each, and the end of the last


class SpooledHistory:
    in_this_process = True

    def __init__(self, file: IO[bytes], chunks: Iterable[Observations]) -> None:
        self._file = file
        self._runs: list[_Run] = []
        self.cut_at_ms: int | None = None  # set if some job got no rows before this time
        waiting: list[Observations] = []
        for chunk in chunks:
            waiting.append(chunk)
            if sum(map(len, waiting)) >= _RUN_ROWS:
                self._write(waiting)
        self._write(waiting)
        file.flush()

    def __len__(self) -> int:
        return sum(int(run.starts[-1]) for run in self._runs)

    def _write(self, waiting: list[Observations]) -> None:
        rows = Observations.concat(waiting)
        waiting.clear()
        if not len(rows):
            return
        order, records = np.argsort(rows.segment, kind="stable"), np.empty(len(rows), _ROW)
        for name in _ROW.names or ():
            records[name] = getattr(rows, name)[order]
        segments, starts = np.unique(rows.segment[order], return_index=True)
        offset = self._file.tell()
        self._runs.append(_Run(offset, segments, np.append(starts, len(rows)).astype(np.int32)))
        self._file.write(records.data)

    def part(self, segments: Ints) -> Observations:
        """The observations of these segments, renumbered as a ``Job`` expects."""
        from_ms = self._cut(segments)
        pieces = self._pieces(segments)
        if from_ms is not None:
            self.cut_at_ms = max(from_ms, self.cut_at_ms or from_ms)
            pieces = (piece[piece.time_ms >= from_ms] for piece in pieces)
        rows = Observations.concat(list(pieces))
        return rows[np.argsort(rows.segment, kind="stable")] if len(self._runs) > 1 else rows

    def run(self, jobs: Sequence[Job[Result]]) -> Iterator[Result]:
        return in_threads(lambda job: job.work(self.part(job.segments)), jobs)

    def _cut(self, segments: Ints) -> int | None:
        if sum(int(_spans(run, segments)[1].sum()) for run in self._runs) <= MOST_ROWS:
            return None
        return start_of_newest(map(rows_by_minute, self._pieces(segments)), MOST_ROWS)

    def _pieces(self, segments: Ints) -> Iterator[Observations]:
        for run in self._runs:
            first, counts = _spans(run, segments)
            rows = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
            # Mapped anew each time, so that its pages do not add up in this process.
            with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                records = np.frombuffer(mapped, _ROW, run.starts[-1], run.offset)[rows]
            renumbered = np.repeat(np.arange(len(segments)), counts)
            yield Observations.of(renumbered, **{name: records[name] for name in _ROW.names or ()})


@contextmanager
def spooled(chunks: Iterable[Observations]) -> Iterator[SpooledHistory]:
    """Read the chunks into a temporary file, of 24 bytes a row."""
    with tempfile.TemporaryFile() as file:
        yield SpooledHistory(file, chunks)


def rows_by_minute(rows: Observations) -> tuple[Ints, Ints]:
    return np.unique(rows.time_ms // _MINUTE_MS, return_counts=True)


def start_of_newest(by_minute: Iterable[tuple[Ints, Ints]], rows: int) -> int:
    """The last minute from which there are that many rows, or else the first that has any."""
    minutes, counts = map(np.concatenate, zip(*by_minute, strict=True))
    order = np.argsort(minutes)[::-1]
    enough = min(int(np.searchsorted(np.cumsum(counts[order]), rows)), len(order) - 1)
    return int(minutes[order[enough]]) * _MINUTE_MS


def _spans(run: _Run, segments: Ints) -> tuple[Ints, Ints]:
    """Where each segment's rows begin, and how many they are."""
    first, end = (
        run.starts[run.segments.searchsorted(segments, side)] for side in ("left", "right")
    )
    return first, end - first
