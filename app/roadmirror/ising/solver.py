"""Mirror belief propagation on a binary pairwise graph."""

import copy
import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from roadmirror.arrays import Floats, Ints
from roadmirror.errors import InputError
from roadmirror.ising import kernels
from roadmirror.ising.graph import IsingGraph
from roadmirror.ising.worklist import spread

# A smaller graph uses one thread, since it is solved before another thread would wake.
_PARALLEL_FROM_SPINS = 30_000
# Numba's thread pool serves one caller at a time. The others sweep on their own thread.
_THREAD_POOL = threading.Lock()


class Convergence(NamedTuple):
    """How a solve ended. The beliefs are finite either way."""

    converged: bool
    sweeps: int  # passes over the whole graph; 0 when a work list was enough
    residual: float  # the largest relative change of a message in the last pass, or its bound


class MirrorSolver:
    """Mirror BP that starts each solve from the messages of the last.

    A spin's log-odds is

        H = pin · target + (1 - pin) · (field + sum of incoming messages)

    and it sends each neighbour the message of H less that neighbour's own. At pin 0 this is plain
    BP. At pin 1 it is the paper's mirror rule, n = b* / m, which imposes the belief ``target``.

    Args:
        graph: The spins and their couplings.
        damping: The share of the old message that an update keeps, from 0 up to 1.
        tolerance: A solve ends once no message changes by more than this share of itself. The
            arithmetic is float32, so less than 1e-6 may never be reached.
        max_sweeps: A solve ends after this many sweeps in any case.
    """

    def __init__(
        self,
        graph: IsingGraph,
        damping: float = 0.0,
        tolerance: float = 1e-4,
        max_sweeps: int = 200,
    ) -> None:
        if not (0 <= damping < 1 and tolerance >= 0 and max_sweeps >= 1):
            raise InputError(
                f"Cannot solve with damping={damping}, tolerance={tolerance} and "
                f"max_sweeps={max_sweeps}. Use 0 <= damping < 1, tolerance >= 0, max_sweeps >= 1."
            )
        self.graph = graph
        self.damping, self.tolerance, self.max_sweeps = damping, tolerance, max_sweeps
        self._layout = graph._layout
        self._state = kernels.SolverArrays(
            weights=graph._weights,
            messages=np.ones_like(graph._weights),
            offset=np.zeros(graph.size, np.float32),
            freedom=np.ones(graph.size, np.float32),
            incoming=np.zeros(graph.size, np.float32),
            unsent=np.zeros(graph.size, np.float32),
        )
        self._at_fixed_point = False

    def solve(
        self, field: ArrayLike = 0.0, pin: ArrayLike = 0.0, target: ArrayLike = 0.0
    ) -> Convergence:
        """Solve for new evidence on every spin: each argument is one number or N of them.

        ``field`` and ``target`` are log-odds of s = +1, and may be infinite.
        """
        self._impose(self._layout.place, field, pin, target)
        return self._sweep()

    def update(
        self, nodes: ArrayLike, field: ArrayLike, pin: ArrayLike, target: ArrayLike
    ) -> Convergence:
        """Change the evidence of a few spins, and update only those that the change reaches."""
        spins = np.asarray(nodes, np.intp).reshape(-1)
        if len(spins) and not 0 <= spins.min() <= spins.max() < self.graph.size:
            raise InputError(f"Spins are numbered from 0 to {self.graph.size - 1}.")
        places = self._layout.place[spins]
        self._impose(places, field, pin, target)
        # The work list gives up after N/2 updates, since vectorised sweeps are then cheaper.
        if self._at_fixed_point and spread(
            self.graph._neighbours,
            self._state,
            places,
            np.float32(self.damping),
            np.float32(self.tolerance),
            self.graph.size // 2,
        ):
            return Convergence(True, 0, self.tolerance)
        return self._sweep()

    @property
    def log_odds(self) -> Floats:
        """H for each spin."""
        return kernels.log_odds(self._state, self._layout.spin)

    @property
    def beliefs(self) -> Floats:
        """The probability of s = +1 for each spin."""
        return expit(self.log_odds.astype(np.float64))

    @property
    def incoming(self) -> Floats:
        """What its neighbours tell each spin: the sum of its incoming messages, in log-odds."""
        return kernels.by_spin(self._state.incoming, self._layout.place)

    @property
    def messages(self) -> Floats:
        """A copy of the 2E messages as odds, in the solver's own order. Set them to start there."""
        return self._state.messages.copy()

    @messages.setter
    def messages(self, odds: ArrayLike) -> None:
        given, weights = np.asarray(odds, np.float32), self._state.weights
        if given.shape != weights.shape or not (given > 0).all():
            raise InputError(f"This graph needs {len(weights)} messages, as positive odds.")
        # No message can be stronger than its edge.
        strongest = np.maximum(weights, 1 / weights)
        np.clip(given, 1 / strongest, strongest, out=self._state.messages)
        self._at_fixed_point = False

    def copy(self) -> "MirrorSolver":
        """An independent solver that starts from the same messages and evidence."""
        twin = copy.copy(self)
        weights, *changing = self._state
        twin._state = kernels.SolverArrays(weights, *(array.copy() for array in changing))
        return twin

    def _impose(self, places: Ints, *evidence: ArrayLike) -> None:
        try:
            field, pin, target = (np.full(len(places), values, np.float32) for values in evidence)
        except ValueError:
            raise InputError(
                f"Give field, pin and target as one number or as {len(places)} numbers each."
            ) from None
        row = kernels.impose(self._state, places, field, pin, target)
        if row >= 0:
            raise InputError(
                f"Row {row} has field={field[row]}, pin={pin[row]} and target={target[row]}. "
                "A pin lies between 0 and 1, and log-odds are not NaN."
            )

    def _sweep(self) -> Convergence:
        shared = self.graph.size >= _PARALLEL_FROM_SPINS and _THREAD_POOL.acquire(blocking=False)
        try:
            sweeps, residual = (kernels.sweep_parallel if shared else kernels.sweep_serial)(
                self._layout,
                self._state,
                np.float32(self.damping),
                float(self.tolerance),
                int(self.max_sweeps),
            )
        finally:
            if shared:
                _THREAD_POOL.release()
        self._state.unsent[:] = 0
        self._at_fixed_point = residual <= self.tolerance
        return Convergence(self._at_fixed_point, sweeps, residual)
