"""Open addressing over an array of 64-bit keys, for kernels. The caller keeps any values."""

import numpy as np
from numpy.typing import NDArray

from roadmirror.compiled import borrowing

Keys = NDArray[np.uint64]

EMPTY, WITHDRAWN = np.uint64(0), np.uint64(1)  # what a cell holds in place of a key
_LEAST_KEY = np.uint64(2)


@borrowing
def mixed(key: np.uint64, word: np.uint64) -> np.uint64:
    """Stir a word into a key with SplitMix64's finaliser. The result is never one of the marks."""
    key ^= word
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return max(key ^ (key >> np.uint64(31)), _LEAST_KEY)


@borrowing
def cell_of(table: Keys, key: np.uint64) -> int:
    """The cell that holds a mixed key, or the empty one where it belongs. One must be empty.

    Cells are roughly in the keys' order, so copying to a larger table writes memory in sequence.
    """
    cell = np.int64(((key >> np.uint64(32)) * np.uint64(len(table))) >> np.uint64(32))
    while table[cell] != EMPTY and table[cell] != key:
        cell = cell + 1 if cell + 1 < len(table) else np.int64(0)
    return int(cell)
