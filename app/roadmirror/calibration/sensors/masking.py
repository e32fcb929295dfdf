"""Plays history back with most readings hidden, through the engine's memory, solver and decoder.

Memory holds readings and never beliefs, so each slot is a problem of its own. Many slots are
solved at once, as disjoint copies of the graph. A slot sees the profiles and the graph that
were fitted without its fold.
"""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.couplings import Coupling, Skeleton
from roadmirror.calibration.sensors.folds import Folded
from roadmirror.ising.graph import IsingGraph
from roadmirror.ising.solver import MirrorSolver
from roadmirror.model.memory import Encoded, Evidence, Fading, ages, blank_memory, recall, remember
from roadmirror.model.model import coupling_matrix
from roadmirror.model.profiles import decode
from roadmirror.model.readout import Situation, neighbourhood

_MOST_REVEALED = 0.8  # of the readings: some must be left to score on
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class FoldFits:
    """The segments that are played back, with what was fitted for them fold by fold."""

    folded: Folded
    knots: Floats  # by reading
    encoded: Encoded
    skeletons: list[Skeleton]  # by fold
    persistence: Floats
    free_flow: Floats
    density: float  # the share of segments with a reading, in a slot that has any

    @property
    def size(self) -> int:
        return len(self.persistence)

    def slots(self) -> tuple[Ints, Ints]:
        """The slots with readings, and their folds."""
        slots, first = np.unique(self.folded.readings.slot, return_index=True)
        return slots, self.folded.fold[first]


class MaskedSlots:
    """Some slots, each forecast from ``ahead`` slots before, with about ``coverage`` revealed.

    Attributes:
        scored: The rows of the readings that were not seen, in the order of all results.
    """

    def __init__(
        self, fits: FoldFits, coverage: float, slots: Ints, ahead: Ints, rng: np.random.Generator
    ) -> None:
        self._fits = fits
        readings, size = fits.folded.readings, fits.size
        share = min(coverage / fits.density, _MOST_REVEALED)
        self.coverage = share * fits.density
        shown = rng.random(len(readings.slot)) < share
        self._shown = fits.encoded.take(np.flatnonzero(shown))

        folds = fits.folded.days.fold_of(slots)
        by_fold = np.argsort(folds, kind="stable")
        self._copies = np.bincount(folds, minlength=len(fits.skeletons))
        self._segment = np.tile(np.arange(size, dtype=np.int32), len(slots))
        self._slot, self._ahead = (np.repeat(column[by_fold], size) for column in (slots, ahead))

        # Row r + 1 of the memory is the record after shown reading r. Row 0 stays blank.
        told = self._shown.readings
        self._record = _latest(told.segment, told.slot, self._segment, self._slot - self._ahead) + 1
        self._after = np.arange(1, len(told.slot) + 1)
        self._before = np.where(np.diff(told.segment, prepend=-1) == 0, self._after - 1, 0)

        row = _latest(readings.segment, readings.slot, self._segment, self._slot)
        measured = (row >= 0) & (readings.slot[row] == self._slot)
        self._spins = np.flatnonzero(measured & (~shown[row] | (self._ahead > 0)))
        self.scored = row[self._spins]
        self.truth, self._knots = readings.log_time[self.scored], fits.knots[self.scored]

        edges = _tiled([skeleton.edges for skeleton in fits.skeletons], self._copies)
        edges_each = np.repeat([len(skeleton.edges) for skeleton in fits.skeletons], self._copies)
        edges += np.repeat(np.arange(len(slots), dtype=np.int32) * size, edges_each)[:, None]
        self._graph = IsingGraph(len(self._slot), edges, np.zeros(len(edges)))

    def residuals(self, fading: Fading, couplings: list[Floats]) -> Floats:
        """The errors of plain F⁻¹, in log time, given the couplings of each fold."""
        _, _, solver = self._solve(fading, couplings)
        return decode(self._knots, solver.log_odds[self._spins]) - self.truth

    def situation(self, fading: Fading, couplings: list[Floats]) -> Situation:
        """What the readout would be given for each scored reading."""
        memory, evidence, solver = self._solve(fading, couplings)
        support, nearby_excess = neighbourhood(coupling_matrix(solver.graph), memory, evidence)
        fits, spins = self._fits, self._spins
        slot_min = np.float32(fits.folded.days.calendar.slot_min)
        return Situation(
            knots=self._knots,
            memory=memory[spins],
            age_min=ages(memory[spins], self._slot[spins]) * slot_min,
            horizon_min=self._ahead[spins].astype(np.float32) * slot_min,
            evidence=Evidence(*(column[spins] for column in evidence)),
            incoming=solver.incoming[spins],
            support=support[spins],
            nearby_excess=nearby_excess[spins],
            persistence=fits.persistence[self._segment[spins]],
            free_flow=fits.free_flow[self._segment[spins]],
        )

    def _solve(
        self, fading: Fading, couplings: list[Floats]
    ) -> tuple[np.ndarray, Evidence, MirrorSolver]:
        rates = fading.rates(self._fits.persistence, self._fits.folded.days.calendar.slot_min)
        trail = blank_memory(len(self._after) + 1)
        remember(trail, self._shown, rates, self._before, self._after)
        memory = trail.take(self._record)
        evidence = recall(
            memory, ages(memory, self._slot), rates.fade[self._segment], rates.drift_fade
        )
        graph = self._graph.with_couplings(_tiled(couplings, self._copies))
        solver = MirrorSolver(graph, tolerance=_TOLERANCE)
        solver.solve(*evidence)
        return memory, evidence, solver


def fold_couplings(fits: FoldFits, coupling: Coupling) -> list[Floats]:
    return [coupling.couplings(skeleton).astype(np.float32) for skeleton in fits.skeletons]


def _tiled(arrays: list[np.ndarray], copies: Ints) -> np.ndarray:
    return np.concatenate(
        [a for a, count in zip(arrays, copies, strict=True) for _ in range(count)]
    )


def _latest(segment: Ints, slot: Ints, of_segment: Ints, up_to_slot: Ints) -> Ints:
    """The row of each segment's last reading up to a slot, or -1."""
    keys = (segment.astype(np.int64) << 32) + slot
    wanted = (of_segment.astype(np.int64) << 32) + up_to_slot
    order, row = np.argsort(wanted), np.empty(len(wanted), np.intp)
    row[order] = np.searchsorted(keys, wanted[order], "right") - 1  # far quicker when sorted
    return np.where(np.append(segment, -1)[row] == of_segment, row, -1)
