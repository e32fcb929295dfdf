"""The turns from each segment to the next, and what each adds to the two segments' times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.network.geometry import turn_deg
from roadmirror.network.segments import Network

STRAIGHT, RIGHT, LEFT, U_TURN = range(4)
_LEAST_TURN_DEG = 40


@dataclass(frozen=True, eq=False)
class Turns:
    """One row for each pair of segments that meet, sorted. A segment's mean is over all its turns.

    A vehicle queues before a turn and picks up speed after it, so a turn has two factors.
    """

    pairs: Ints  # (T, 2)
    kind: Ints
    before: Floats  # the factor on the first segment's time
    after: Floats  # the factor on the second's
    visits: Ints

    @classmethod
    def of(cls, network: Network) -> "Turns":
        """Every turn that the junctions allow, with nothing learnt of any."""
        start, end = network.junctions.T
        rows = np.flatnonzero((start >= 0) & (end >= 0))
        shape, ones = (len(network), int(network.junctions.max()) + 2), np.ones(len(rows), np.bool_)
        arrives, leaves = (csr_array((ones, (rows, at[rows])), shape=shape) for at in (end, start))
        meets = csr_array(arrives @ leaves.T)
        meets.sort_indices()
        first, second = meets.nonzero()

        angle = angles_deg(network, first, second)
        back = (end[second] == start[first]) & (first != second)
        kind = np.select(
            [back, angle < -_LEAST_TURN_DEG, angle > _LEAST_TURN_DEG], [U_TURN, LEFT, RIGHT]
        )
        neutral = np.ones(len(first), np.float32)
        pairs = np.column_stack([first, second]).astype(np.int32)
        return cls(pairs, kind.astype(np.int8), neutral, neutral, np.zeros(len(first), np.int32))

    @cached_property
    def _first(self) -> Ints:
        """The turns out of segment s are the rows from ``_first[s]`` up to ``_first[s + 1]``."""
        return np.append(0, np.bincount(self.pairs[:, 0]).cumsum())

    def onward(self, segments: Ints, rng: np.random.Generator) -> Ints:
        """For each segment, one that can follow it without a U-turn, at random; else -1."""
        if not len(self.pairs):
            return np.full(len(segments), -1)
        first, end = (
            np.searchsorted(self.pairs[:, 0], segments, side) for side in ("left", "right")
        )
        row = np.minimum(rng.integers(first, np.maximum(end, first + 1)), len(self.pairs) - 1)
        return np.where((first < end) & (self.kind[row] != U_TURN), self.pairs[row, 1], -1)

    def rows(self, first: Ints, second: Ints) -> Ints:
        """The row of each turn, or -1 where the two segments do not meet."""
        segments = (np.ascontiguousarray(each, np.int32) for each in (first, second))
        return _rows(self._first, self.pairs, *segments)


def angles_deg(network: Network, first: Ints, second: Ints) -> Floats:
    """The angle of each turn between two segments. Right is positive; it is 0 without lines."""
    starting_deg, ending_deg = network.lines.end_bearings_deg()
    return np.asarray(np.nan_to_num(turn_deg(ending_deg[first], starting_deg[second])))


@kernel
def _rows(starts: Ints, pairs: Ints, first: Ints, second: Ints) -> Ints:
    """The loop of ``Turns.rows``. The turns out of segment s begin at row ``starts[s]``."""
    rows = np.full(len(first), -1, np.int32)
    for at, segment in enumerate(first):
        if 0 <= segment < len(starts) - 1:
            for row in range(starts[segment], starts[segment + 1]):
                if pairs[row, 1] == second[at]:
                    rows[at] = row
    return rows
