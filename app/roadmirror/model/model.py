"""A calibrated latent Ising model of one road network."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from roadmirror.arrays import Floats, Ints
from roadmirror.ising.graph import IsingGraph
from roadmirror.ising.solver import MirrorSolver
from roadmirror.model.areas import Areas
from roadmirror.model.calendar import Calendar
from roadmirror.model.means import Means
from roadmirror.model.paper_rule import PaperRule
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.profiles import Profiles, release
from roadmirror.model.trips import TripModel
from roadmirror.model.turns import Turns
from roadmirror.model.variation import Variation
from roadmirror.network.segments import Network

_LARGE_SEGMENTS = 30_000
_HOURS_TO_SETTLE = 36
_PAPER_DAMPING = 0.5  # full mirrors around one spin make it oscillate


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that the engine needs. Spin i belongs to row i of the network."""

    network: Network
    calendar: Calendar
    free_flow_s: Floats
    means: Means
    profiles: Profiles
    variation: Variation
    graph: IsingGraph
    # What a history may have been too poor to teach.
    learnt_turns: Turns | None = None
    readout: Perceptron | None = None
    trips: TripModel | None = None
    paper: PaperRule | None = None  # set by ``calibrate --method paper``
    summary: dict[str, Any] = field(default_factory=dict)  # its history and its held-out score
    version: str = "unsaved"

    def varied(self, **members: Any) -> "Model":
        """A copy with other members but the same network, whose areas it need not find again."""
        model = replace(self, **members)
        vars(model)["areas"] = self.areas
        return model

    @property
    def timezone(self) -> str:
        return self.calendar.timezone

    @property
    def slot_ms(self) -> int:
        return self.calendar.slot_ms

    @cached_property
    def neighbours(self) -> "csr_array[np.float32]":
        """The couplings J as a symmetric sparse matrix."""
        edges, shape = self.graph.edges, (self.graph.size, self.graph.size)
        first, second = np.concatenate([edges, edges[:, ::-1]]).T
        couplings = np.tile(self.graph.couplings, 2)
        return csr_array((couplings, (first, second)), shape=shape, dtype=np.float32)

    @cached_property
    def areas(self) -> Areas:
        return Areas.of(self.network)

    @cached_property
    def turns(self) -> Turns:
        return self.learnt_turns or Turns.of(self.network)

    @property
    def has_history(self) -> bool:
        return self.summary.get("history") is not None

    @property
    def learns_live(self) -> bool:
        """Whether it knows so little that it goes on taking each segment's level from the votes."""
        history = self.summary.get("history")
        hours = 0 if history is None else history.get("hours", _HOURS_TO_SETTLE)
        return hours < _HOURS_TO_SETTLE and not self.paper

    @property
    def visits(self) -> Ints:
        """How many rows of the history stand behind each segment."""
        return self.means.visits

    @property
    def is_large(self) -> bool:
        """Whether a cycle should trade its last digits for speed."""
        return len(self.network) >= _LARGE_SEGMENTS

    @cached_property
    def busyness(self) -> Floats:
        """The log of each segment's visits against the average, however long the history was."""
        return np.log1p(self.visits, dtype=np.float32) - np.float32(np.log1p(self.visits.mean()))

    def knots(self, segments: Ints, slots: ArrayLike) -> Floats:
        """Each segment's usual distribution, at one slot or at one for each row."""
        mean_s = self.mean_at(segments, slots)
        return self.profiles.knots(segments, self.calendar.phases(slots), mean_s)

    def mean_at(self, segments: Ints, slots: ArrayLike) -> Floats:
        """Each segment's usual mean in seconds, at one slot or at one for each row."""
        return self.means.at(segments, self.calendar.periods(slots))

    def mean_s(self, time_ms: int) -> Floats:
        """Every segment's usual mean at a time."""
        return self.mean_at(np.arange(len(self.network)), time_ms // self.slot_ms)

    def release_pages(self) -> None:
        """Let the system drop the pages of the mapped tables that earlier slots have read."""
        release(self.profiles.table)
        release(self.means.table)

    def new_solver(self) -> MirrorSolver:
        """A solver for this model's graph.

        A tolerance of 0.003 leaves a time within about 0.2% of its fixed point, which is far below
        the error of any estimate. On a small network a solve costs next to nothing, so it is finer.
        """
        tolerance, max_sweeps = (3e-3, 200) if self.is_large else (1e-5, 1000)
        return MirrorSolver(self.graph, _PAPER_DAMPING if self.paper else 0, tolerance, max_sweeps)
