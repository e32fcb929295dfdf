"""The compiled sweeps of mirror BP.

Messages are held as odds. With w = exp(2J), a spin's odds R and the message r that came in along
an edge, the message that goes out along it is (w·R + r) / (R + w·r). The spin's log-odds is
``offset + freedom * incoming``, where ``incoming`` is the sum of the logs of its messages.
``layout.py`` defines places, runs, blocks and rounds.
Indices are unsigned, which spares Numba its check for negative ones.
"""

from typing import NamedTuple

import numba
import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel, parallel_kernel, subroutine
from roadmirror.ising.layout import RUN_SPINS, Layout
from roadmirror.vector_math import exp, log

MAX_LOG_ODDS = np.float32(60)  # Log-odds are clipped to this, so that w·R fits in float32.
# To save time, one log is taken of the product of this many messages. More could overflow.
FACTORS_PER_LOG = 4
_AT_REST = 0.25  # a change of at most this share of the tolerance
_ONE = np.float32(1)
_u64 = np.uint64


class SolverArrays(NamedTuple):
    """The solver's state, as float32 arrays in the layout's order, for N spins and E edges."""

    weights: Floats  # (2E,): w = exp(2J) of each message's edge
    messages: Floats  # (2E,): odds
    offset: Floats  # (N,): pin·target + (1 - pin)·field
    freedom: Floats  # (N,): 1 - pin
    incoming: Floats  # (N,): the sum of the logs of the messages that a spin receives
    unsent: Floats  # (N,): a bound on the change that a spin has received but not yet passed on


@subroutine
def spin_odds(offset: np.float32, freedom: np.float32, incoming: np.float32) -> np.float32:
    """The odds R that a spin is +1."""
    return exp(min(max(offset + freedom * incoming, -MAX_LOG_ODDS), MAX_LOG_ODDS))


@subroutine
def message(
    odds: np.float32, received: np.float32, w: np.float32, old: np.float32, damping: np.float32
) -> tuple[np.float32, np.float32]:
    """Return the damped message along one edge, and its relative change without damping.

    ``odds`` is the sender's R, ``received`` is the message that came in along the same edge, and
    ``old`` is the outgoing message that this one replaces.
    """
    new = (w * odds + received) / (odds + w * received)
    return damping * old + (_ONE - damping) * new, abs(new - old) / min(new, old)


@kernel
def _sweep_block(layout: Layout, state: SolverArrays, block: int, damping: np.float32) -> float:
    """Update one block's spins, and return the largest relative change of a message.

    For each run, it gathers the incoming messages, computes each spin's odds, and writes the
    outgoing messages. The inner loops go across the run's spins, so they use vector instructions.
    """
    weights, messages, offset, freedom, incoming, _ = state
    reverse = layout.reverse
    runs = range(layout.block_start[block], layout.block_start[block + 1])
    received = np.empty(layout.run_degree[runs.start : runs.stop].max() * RUN_SPINS, np.float32)
    odds = np.ones(RUN_SPINS, np.float32)
    worst = np.zeros(RUN_SPINS, np.float32)
    for run in runs:
        first, sent = _u64(layout.run_start[run]), _u64(layout.run_message[run])
        width, degree = _u64(layout.run_start[run + 1]) - first, _u64(layout.run_degree[run])
        for cell in range(degree * width):
            received[cell] = messages[reverse[sent + cell]]
        _sum_logs(received, degree, width, odds, incoming, first)
        for lane in range(width):
            place = first + lane
            odds[lane] = spin_odds(offset[place], freedom[place], incoming[place])
        for row in range(degree):
            for lane in range(width):
                at = row * width + lane
                messages[sent + at], change = message(
                    odds[lane], received[at], weights[sent + at], messages[sent + at], damping
                )
                worst[lane] = max(worst[lane], change)
    return float(worst.max())


@subroutine
def _sum_logs(
    table: Floats, rows: np.uint64, width: np.uint64, product: Floats, out: Floats, first: np.uint64
) -> None:
    """Write the sum of the logs of each column of ``table`` to ``out[first:]``.

    ``table`` is a flattened ``(rows, width)`` array. ``product`` is scratch space for one row.
    """
    for lane in range(width):
        product[lane], out[first + lane] = 1, 0
    for row in range(rows):
        for lane in range(width):
            product[lane] *= table[row * width + lane]
        if row + 1 == rows or (row + 1) % FACTORS_PER_LOG == 0:
            for lane in range(width):
                out[first + lane] += log(product[lane])
                product[lane] = 1


@kernel
def sweep_serial(
    layout: Layout, state: SolverArrays, damping: np.float32, tolerance: float, limit: int
) -> tuple[int, float]:
    """Sweep until no message changes by more than ``tolerance``, at most ``limit`` times.

    A sweep passes over a block if all has been at rest in it and beside it since its last turn.
    Returns the number of sweeps, and the largest relative change that is left.
    """
    unsettled, sweeps, residual = _all_unsettled(layout), 0, np.inf
    while sweeps < limit and residual > tolerance:
        for block in range(len(unsettled)):
            if unsettled[block] > _AT_REST * tolerance:
                _note_change(layout, unsettled, block, _sweep_block(layout, state, block, damping))
        sweeps, residual = sweeps + 1, _largest(unsettled)
    return sweeps, residual


@parallel_kernel
def sweep_parallel(
    layout: Layout, state: SolverArrays, damping: np.float32, tolerance: float, limit: int
) -> tuple[int, float]:
    """``sweep_serial`` with the blocks of each round shared among the cores."""
    unsettled, sweeps, residual = _all_unsettled(layout), 0, np.inf
    due, changes = np.empty(len(unsettled), np.int64), np.empty(len(unsettled))
    while sweeps < limit and residual > tolerance:
        for turn in range(len(layout.round_start) - 1):
            count = 0
            for block in range(layout.round_start[turn], layout.round_start[turn + 1]):
                due[count], count = block, count + (unsettled[block] > _AT_REST * tolerance)
            for at in numba.prange(count):
                changes[at] = _sweep_block(layout, state, due[at], damping)
            for at in range(count):
                _note_change(layout, unsettled, due[at], changes[at])
        sweeps, residual = sweeps + 1, _largest(unsettled)
    return sweeps, residual


@subroutine
def _all_unsettled(layout: Layout) -> Floats:
    """For each block, the largest change in it or beside it since its last turn: none had one."""
    return np.full(len(layout.touching), np.inf)


@subroutine
def _note_change(layout: Layout, unsettled: Floats, block: int, change: float) -> None:
    """Record a block's turn in ``unsettled``, for itself and for the blocks beside it."""
    unsettled[block] = 0
    for other in range(len(unsettled)):
        if layout.touching[block, other]:
            unsettled[other] = max(unsettled[other], change)


@subroutine
def _largest(values: Floats) -> float:
    """A parallel kernel would wake the threads for a ``max`` of its own."""
    return float(values.max())


@kernel
def impose(state: SolverArrays, places: Ints, field: Floats, pin: Floats, target: Floats) -> int:
    """Store the field, pin and target of each of ``places`` as its offset and freedom.

    Returns -1 on success. If a row is not valid, it changes nothing and returns that row's number.
    """
    for row in range(len(places)):
        if not 0 <= pin[row] <= 1 or np.isnan(field[row]) or (pin[row] and np.isnan(target[row])):
            return row
    for row, place in enumerate(places):
        freedom = _ONE - pin[row]
        pinned = pin[row] * min(max(target[row], -MAX_LOG_ODDS), MAX_LOG_ODDS) if pin[row] else 0
        state.offset[place] = pinned + freedom * min(max(field[row], -MAX_LOG_ODDS), MAX_LOG_ODDS)
        state.freedom[place] = freedom
    return -1


@kernel
def log_odds(state: SolverArrays, spin: Ints) -> Floats:
    """Each spin's log-odds, ``(N,)``, in the caller's order. ``spin`` is ``Layout.spin``."""
    _, _, offset, freedom, incoming, _ = state
    out = np.empty(len(spin), np.float32)
    for place in range(len(spin)):
        out[spin[place]] = offset[place] + freedom[place] * incoming[place]
    return out


@kernel
def by_spin(by_place: Floats, place: Ints) -> Floats:
    """Reorder an array of shape ``(N,)`` from the solver's order into the caller's."""
    out = np.empty(len(place), np.float32)
    for spin in range(len(place)):
        out[spin] = by_place[place[spin]]
    return out
