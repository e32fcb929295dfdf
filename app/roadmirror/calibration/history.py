"""Past observations, handed to calibration one part of the network at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.calibration.threads import in_threads
from roadmirror.observations.batch import Observations

Result = TypeVar("Result")
Progress = Callable[[str, float], None]  # a stage's name, and the share of it that is done


def no_progress(stage: str, done: float) -> None:
    """The ``Progress`` of a caller that shows none."""


class Job(NamedTuple, Generic[Result]):
    """Work on the observations of some segments, which it knows as 0, 1, 2, ... in this order."""

    segments: Ints
    work: Callable[[Observations], Result]


class HistorySource(Protocol):
    """Where the history lies, and so where the jobs run."""

    @property
    def in_this_process(self) -> bool: ...

    def run(self, jobs: Sequence[Job[Result]]) -> Iterator[Result]:
        """The jobs' results, in their order."""
        ...


@dataclass(frozen=True, eq=False)
class SensorHistory:
    """The observations of a history that name no vehicle."""

    whole: HistorySource

    @property
    def in_this_process(self) -> bool:
        return self.whole.in_this_process

    def run(self, jobs: Sequence[Job[Result]]) -> Iterator[Result]:
        return self.whole.run([Job(rows, partial(_without_vehicles, work)) for rows, work in jobs])


def _without_vehicles(work: Callable[[Observations], Result], rows: Observations) -> Result:
    return work(rows[rows.vehicle == 0])


@dataclass(frozen=True, eq=False)
class HistoryBetween:
    """The observations of a history from one time on, and before another."""

    whole: HistorySource
    from_ms: float = -np.inf
    before_ms: float = np.inf

    @property
    def in_this_process(self) -> bool:
        return self.whole.in_this_process

    def run(self, jobs: Sequence[Job[Result]]) -> Iterator[Result]:
        between = partial(_between, self.from_ms, self.before_ms)
        return self.whole.run([Job(rows, partial(between, work)) for rows, work in jobs])


def _between(
    from_ms: float, before_ms: float, work: Callable[[Observations], Result], rows: Observations
) -> Result:
    return work(rows[(rows.time_ms >= from_ms) & (rows.time_ms < before_ms)])


@dataclass(frozen=True, eq=False)
class History:
    """A history in this process's memory, sorted by segment."""

    observations: Observations
    in_this_process = True

    @classmethod
    def of(cls, chunks: Iterable[Observations]) -> "History":
        rows = Observations.concat(list(chunks))
        return cls(rows[np.argsort(rows.segment)])

    def part(self, segments: Ints) -> Observations:
        """The observations of these segments, renumbered as a ``Job`` expects."""
        known, wanted = self.observations.segment, segments.astype(np.int32)
        first = np.searchsorted(known, wanted, "left")
        counts = np.searchsorted(known, wanted, "right") - first
        rows = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        renumbered = np.repeat(np.arange(len(segments), dtype=np.int32), counts)
        return replace(self.observations[rows], segment=renumbered)

    def run(self, jobs: Sequence[Job[Result]]) -> Iterator[Result]:
        return in_threads(lambda job: job.work(self.part(job.segments)), jobs)
