"""Correlations between segments that are seldom seen in the same slot."""

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.threads import THREADS, in_threads
from roadmirror.compiled import kernel
from roadmirror.observations.slots import Readings

_PAIRS_FOR_HALF_TRUST = 30
_ADJACENT_WITHOUT_HISTORY = 0.45
_PERSISTENCE_WITHOUT_HISTORY = 0.4
COUNT, PRODUCT, FIRST_SQUARE, SECOND_SQUARE = range(4)


def moments(
    readings: Readings, scores: Floats, pairs: Ints, size: int, lags: int, fold: Ints | None = None
) -> Floats:
    """Sums over all pairs of readings at most ``lags`` slots apart: ``(folds, pairs, 4)``.

    Sums add up, so any fold can be left out afterwards. A segment paired with itself gives its
    autocorrelation, without lag 0. Pairs with the same first segment should be consecutive.
    """
    starts = np.searchsorted(readings.segment, np.arange(size + 1))
    slot = readings.slot - np.int32(readings.slot.min(initial=2**30) - lags)
    fold = np.zeros(len(slot), np.int32) if fold is None else fold
    folds, span = fold.max(initial=0) + 1, slot.max(initial=0) + lags + 1

    def sum_up(some: Ints) -> Floats:
        sums, around = np.zeros((folds, len(some), 4), np.float32), np.zeros((span, 3), np.float32)
        _moments(
            starts, slot, scores, fold, np.array(some, np.int32, order="C"), lags, around, sums
        )
        return sums

    return np.concatenate(list(in_threads(sum_up, np.array_split(pairs, THREADS))), axis=1)


@kernel
def _moments(
    starts: Ints,
    slot: Ints,
    score: Floats,
    fold: Ints,
    pairs: Ints,
    lags: int,
    around: Floats,
    sums: Floats,
) -> None:
    """``around`` holds, by slot, the count, sum and square sum of the first segment's scores."""
    spread = -1
    for pair in range(len(pairs)):
        first, second = pairs[pair]
        if first != spread:
            for row in range(starts[max(spread, 0)], starts[spread + 1]):
                around[slot[row] - lags : slot[row] + lags + 1] = 0
            for row in range(starts[first], starts[first + 1]):
                for near in range(slot[row] - lags, slot[row] + lags + 1):
                    around[near, 0] += 1
                    around[near, 1] += score[row]
                    around[near, 2] += score[row] ** 2
            spread = first
        itself = np.float32(first == second)
        for row in range(starts[second], starts[second + 1]):
            at, into, z = np.uint32(slot[row]), np.uint32(fold[row]), score[row]
            count = around[at, 0] - itself
            sums[into, pair, COUNT] += count
            sums[into, pair, PRODUCT] += (around[at, 1] - itself * z) * z
            sums[into, pair, FIRST_SQUARE] += around[at, 2] - itself * z * z
            sums[into, pair, SECOND_SQUARE] += count * z * z


def shrunk(sums: Floats, prior: Floats | float) -> Floats:
    """The correlation, pulled toward ``prior`` by n / (n + 30)."""
    power = np.maximum(sums[:, FIRST_SQUARE] * sums[:, SECOND_SQUARE], 1e-9)
    measured = np.clip(sums[:, PRODUCT] / np.sqrt(power), -1, 1)
    trust = sums[:, COUNT] / (sums[:, COUNT] + _PAIRS_FOR_HALF_TRUST)
    return np.asarray(prior + trust * (measured - prior), np.float32)


def pooled(sums: Floats, guess: float) -> float:
    """One correlation for all these pairs together."""
    return float(shrunk(sums.sum(axis=0, keepdims=True, dtype=np.float64), guess)[0])


def pair_correlations(sums: Floats, adjacent: Bools) -> Floats:
    """Where the history is silent, consecutive segments correlate as the others like them do."""
    usual = max(pooled(sums[adjacent], _ADJACENT_WITHOUT_HISTORY), 0)
    return shrunk(sums, np.where(adjacent, usual, 0))


def persistences(sums: Floats) -> Floats:
    return shrunk(sums, pooled(sums, _PERSISTENCE_WITHOUT_HISTORY)).clip(0, 1)


def self_pairs(size: int) -> Ints:
    return np.repeat(np.arange(size, dtype=np.int32), 2).reshape(size, 2)
