"""Which observations the log already holds, so that a repeat is stored and counted once.

An open-addressing set of 64-bit fingerprints. It lives in memory and is rebuilt from the log,
so it costs the disk nothing. It forgets a fingerprint once a repeat would be too late anyway.
"""

import numpy as np
from numpy.typing import NDArray

from roadmirror.arrays import Bools, Ints
from roadmirror.compiled import inline, kernel
from roadmirror.log.batches import Batch

Keys = NDArray[np.uint64]

_MINUTE_MS = 60_000
_ABSENT = np.iinfo(np.int32).min  # the minute of an empty cell, and of a withdrawn key
_SMALLEST = 1 << 14
_FULL = 0.75


class RepeatIndex:
    def __init__(self) -> None:
        self._keys: Keys = np.zeros(0, np.uint64)
        self._minutes: Ints = np.zeros(0, np.int32)
        self._filled = 0
        self._open_from_min = self._swept_min = _ABSENT + 1
        self._sweep(room=0)
        # Load the kernels now: inside a transaction it is slow, and on a full disk it can fail.
        self.add(Batch.empty())
        self.withdraw(Batch.empty())

    def forget_before(self, time_ms: int) -> None:
        self._open_from_min = max(time_ms // _MINUTE_MS, _ABSENT + 1)

    def exceeds(self, limit: int) -> bool:
        """Whether more than ``limit`` observations are remembered."""
        if self._filled > limit and self._swept_min < self._open_from_min:
            self._sweep(room=0)
        return self._filled > limit

    def add(self, batch: Batch) -> Bools:
        """Remember a batch, and mark the observations that were not known."""
        if self._filled + len(batch) > _FULL * len(self._keys):
            self._sweep(room=len(batch))
        minutes = np.clip(batch.time_ms // _MINUTE_MS, _ABSENT + 1, -(_ABSENT + 1))
        new = np.empty(len(batch), np.bool_)
        self._filled += _insert(
            self._keys, self._minutes, _fingerprints(batch), minutes.astype(np.int32), new
        )
        return new

    def withdraw(self, batch: Batch) -> None:
        """Forget a batch whose commit failed, so that it is new when it is sent again."""
        _withdraw(self._keys, self._minutes, _fingerprints(batch))

    def _sweep(self, room: int) -> None:
        """Move the keys that still matter to a table of the size that they need."""
        kept = self._minutes >= self._open_from_min
        keys, minutes = self._keys[kept], self._minutes[kept]
        size = max(_SMALLEST, int(2.5 * (len(keys) + room)))
        self._keys, self._minutes = np.zeros(size, np.uint64), np.full(size, _ABSENT, np.int32)
        new = np.empty(len(keys), np.bool_)
        self._filled = _insert(self._keys, self._minutes, keys, minutes, new)
        self._swept_min = self._open_from_min


def _fingerprints(batch: Batch) -> Keys:
    """Python salts the hash of text in each process, so a client cannot craft collisions."""
    keys = np.fromiter(map(hash, batch.segment_ids), np.int64, len(batch)).view(np.uint64)
    _mix(keys, batch.readings.view(np.uint64))
    return keys


@kernel
def _mix(keys: Keys, words: Keys) -> None:
    """Stir each row's words into its key with SplitMix64's finaliser. No key ends up 0."""
    width = len(words) // max(len(keys), 1)
    for row in range(len(keys)):
        key = keys[row]
        for word in words[row * width : (row + 1) * width]:
            key ^= word
            key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            key ^= key >> np.uint64(31)
        keys[row] = max(key, np.uint64(1))


@inline
def _cell(table: Keys, key: np.uint64) -> int:
    """Where the key is or belongs. Cells follow the keys' order, so a sweep writes in sequence."""
    cell = np.int64(((key >> np.uint64(32)) * np.uint64(len(table))) >> np.uint64(32))
    while table[cell] != 0 and table[cell] != key:
        cell = cell + 1 if cell + 1 < len(table) else np.int64(0)
    return int(cell)


@kernel
def _insert(table: Keys, table_minutes: Ints, keys: Keys, minutes: Ints, new: Bools) -> int:
    filled = 0
    for row in range(len(keys)):
        cell = _cell(table, keys[row])
        new[row] = table_minutes[cell] == _ABSENT
        if table[cell] == 0:
            filled += 1
        table[cell], table_minutes[cell] = keys[row], minutes[row]
    return filled


@kernel
def _withdraw(table: Keys, table_minutes: Ints, keys: Keys) -> None:
    for key in keys:
        table_minutes[_cell(table, key)] = _ABSENT
