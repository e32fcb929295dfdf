"""A calibrated latent Ising model of one road network."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from roadmirror.arrays import Floats
from roadmirror.ising.graph import IsingGraph
from roadmirror.ising.solver import MirrorSolver
from roadmirror.model.calendar import DAY_PHASES, PHASE_MIN, Calendar
from roadmirror.model.memory import Rates
from roadmirror.model.methods import Method
from roadmirror.model.profiles import HIGH, LOW, MEDIAN, Profiles
from roadmirror.network.segments import Network

UNMEASURED_ERROR_CORRELATION = (0.3, 0.05)
_LARGE_SEGMENTS = 30_000


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that the engine needs. Spin i belongs to row i of the network."""

    network: Network
    calendar: Calendar
    profiles: Profiles
    free_flow_s: Floats
    persistence: Floats  # the autocorrelation of each segment's readings, from 0 to 1
    graph: IsingGraph
    method: Method
    # How the log errors of two segments go together: consecutive ones, and any two.
    error_correlation: tuple[float, float] = UNMEASURED_ERROR_CORRELATION
    summary: dict[str, Any] = field(default_factory=dict)  # its history and its held-out score
    version: str = "unsaved"

    @property
    def timezone(self) -> str:
        return self.calendar.timezone

    @property
    def slot_ms(self) -> int:
        return self.calendar.slot_ms

    @cached_property
    def rates(self) -> Rates:
        return self.method.fading.rates(self.persistence, self.calendar.slot_min)

    @cached_property
    def neighbours(self) -> "csr_array[np.float32]":
        return coupling_matrix(self.graph)

    def new_solver(self) -> MirrorSolver:
        """A tolerance of 0.001 is far below the error of any estimate. Where a solve costs next
        to nothing, it gets two more digits.
        """
        tolerance, max_sweeps = (1e-3, 200) if self.graph.size >= _LARGE_SEGMENTS else (1e-5, 1000)
        return MirrorSolver(self.graph, self.method.damping, tolerance, max_sweeps)

    def typical_day(self, segment: int, time_ms: int) -> pl.DataFrame:
        """A segment's usual travel times, by local minute, on the type of day of ``time_ms``."""
        midnight = self.calendar.phase(time_ms // self.slot_ms) // DAY_PHASES * DAY_PHASES
        phases = np.arange(0, DAY_PHASES, 3)
        seconds = np.exp(self.profiles.knots(np.full(len(phases), segment), midnight + phases))
        return pl.DataFrame(
            {
                "minute": phases * PHASE_MIN,
                "low": seconds[:, LOW],
                "median": seconds[:, MEDIAN],
                "high": seconds[:, HIGH],
            }
        )


def coupling_matrix(graph: IsingGraph) -> "csr_array[np.float32]":
    """J as a symmetric sparse matrix."""
    first, second = np.concatenate([graph.edges, graph.edges[:, ::-1]]).T
    shape = (graph.size, graph.size)
    return csr_array((np.tile(graph.couplings, 2), (first, second)), shape=shape, dtype=np.float32)
