"""A history that lies in files, which the workers of a Dask cluster read for themselves."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from roadmirror.calibration.history import History, Job, Result
from roadmirror.network.segments import Network
from roadmirror.observations.reading import read_observations
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.report import ReadReport

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False)
class _Files:
    paths: list[Path]
    network: Network
    options: ReadOptions


@dataclass(eq=False)
class ClusterHistory:
    """Each job reads the files and keeps its own segments. Only results come back.

    Attributes:
        report: What was read and dropped, once a job has run.
    """

    client: "Client"
    paths: list[Path]
    network: Network
    options: ReadOptions
    report: ReadReport = field(default_factory=ReadReport)
    in_this_process = False

    def run(self, jobs: Sequence[Job[Result]]) -> Iterator[Result]:
        submit: Any = self.client.submit
        # A task and not scattered data, so that the scheduler can remake it when a worker dies.
        paths = [path.resolve() for path in self.paths]
        files = submit(_Files, paths, self.network, self.options, pure=False)
        futures = deque(submit(_run_job, files, *job, pure=False) for job in jobs)
        while futures:
            result, self.report = futures.popleft().result()
            yield result


def _run_job(files: _Files, *job: Any) -> tuple[Any, ReadReport]:
    (segments, work), report = job, ReadReport()
    chunks = read_observations(files.paths, files.network, files.options, report, segments)
    return work(History.of(chunks).part(segments)), report
