"""A calibrated latent Ising model of one road network."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from roadmirror.arrays import Floats, Ints
from roadmirror.ising.graph import IsingGraph
from roadmirror.ising.solver import MirrorSolver
from roadmirror.model.areas import Areas
from roadmirror.model.calendar import MINUTE_MS, Calendar
from roadmirror.model.delays import DelayModel
from roadmirror.model.means import Means
from roadmirror.model.memory import Rates
from roadmirror.model.methods import Method
from roadmirror.model.profiles import HIGH, LOW, MEDIAN, Profiles, mean_of, release
from roadmirror.model.trips import TripModel
from roadmirror.model.turns import Turns
from roadmirror.network.segments import Network

UNMEASURED_ERROR_CORRELATION = (0.3, 0.05)
_LARGE_SEGMENTS = 30_000
_HOURS_TO_SETTLE = 36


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
    # What a history may have been too poor to give. Defaults stand in for each.
    means: Means | None = None
    learnt_turns: Turns | None = None
    learnt_delays: DelayModel | None = None
    trips: TripModel | None = None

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

    def around(self, segments: Ints) -> Ints:
        """Those segments and their neighbours in the graph, sorted."""
        marks = np.zeros(len(self.network), np.bool_)
        marks[segments] = marks[self.neighbours[segments].indices] = True
        return np.flatnonzero(marks).astype(np.int32)

    @cached_property
    def areas(self) -> Areas:
        return Areas.of(self.network)

    @cached_property
    def turns(self) -> Turns:
        return self.learnt_turns or Turns.of(self.network)

    @cached_property
    def delays(self) -> DelayModel:
        return self.learnt_delays or DelayModel.assumed(
            len(self.network), has_history=self.has_history
        )

    @property
    def has_history(self) -> bool:
        return self.summary.get("history") is not None

    @property
    def learns_live(self) -> bool:
        """Whether it knows so little that it goes on taking each segment's level from the votes."""
        history = self.summary.get("history")
        return history is None or history.get("fleet_hours", _HOURS_TO_SETTLE) < _HOURS_TO_SETTLE

    @cached_property
    def visits(self) -> Ints:
        """How many readings of the history stand behind each segment. Format 1 did not say."""
        return np.zeros(len(self.network), np.int32) if self.means is None else self.means.visits

    @cached_property
    def busyness(self) -> Floats:
        """The log of each segment's visits against the average, however long the history was."""
        return np.log1p(self.visits, dtype=np.float32) - np.float32(np.log1p(self.visits.mean()))

    def knots(self, segments: Ints, slots: ArrayLike) -> Floats:
        """Each segment's usual distribution, at one slot or at one for each row."""
        knots = self.profiles.knots(segments, self.calendar.phases(slots))
        if self.means is not None and (scaled := self.means.scale_profile[segments]).any():
            knots += (scaled * np.log(self.mean_at(segments, slots)))[:, None]
        return knots

    def mean_at(self, segments: Ints, slots: ArrayLike) -> Floats:
        """Each segment's usual mean in seconds, at one slot or at one for each row."""
        if self.means is None:
            return mean_of(self.knots(segments, slots))
        return self.means.at(segments, self.calendar.periods(slots))

    def mean_s(self, time_ms: int) -> Floats:
        """Every segment's usual mean at a time."""
        return self.mean_at(np.arange(len(self.network)), time_ms // self.slot_ms)

    def release_pages(self) -> None:
        release(self.profiles.table)
        if self.means is not None:
            release(self.means.table)

    def new_solver(self) -> MirrorSolver:
        """A tolerance of 0.001 is far below the error of any estimate. Where a solve costs next
        to nothing, it gets two more digits.
        """
        tolerance, max_sweeps = (1e-3, 200) if self.graph.size >= _LARGE_SEGMENTS else (1e-5, 1000)
        return MirrorSolver(self.graph, self.method.damping, tolerance, max_sweeps)

    def typical_day(self, segment: int, time_ms: int) -> pl.DataFrame:
        """A segment's usual travel times, by local minute, on the day of ``time_ms``."""
        clock = datetime.fromtimestamp(time_ms / 1000, ZoneInfo(self.timezone))
        minutes = np.arange(0, 1440, 15)
        times_ms = time_ms + (minutes - 60 * clock.hour - clock.minute) * MINUTE_MS
        seconds = np.exp(self.knots(np.full(len(minutes), segment), times_ms // self.slot_ms))
        return pl.DataFrame(
            {
                "minute": minutes,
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
