"""Which observations the log already holds, so that a repeat is stored and counted once.

Each minute has an open-addressing hash set of its observations' 64-bit fingerprints. The sets live
in memory and are rebuilt from the log. A minute is forgotten once it has left the late window.
"""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Bools, Ints
from roadmirror.compiled import kernel
from roadmirror.hash_table import EMPTY, WITHDRAWN, Keys, cell_of, mixed
from roadmirror.log.batches import Batch

_MINUTE_MS = 60_000
_FULL = 0.75  # the share of filled cells at which a table grows


@dataclass
class _Minute:
    table: Keys
    filled: int = 0  # cells, withdrawn or not

    def add(self, keys: Keys) -> Bools:
        if self.filled + len(keys) > _FULL * len(self.table):
            held = self.table[self.table > WITHDRAWN]
            self.table = np.zeros(int(2.5 * (len(held) + len(keys))), np.uint64)
            self.filled = len(_insert(self.table, held))
        new = _insert(self.table, keys)
        self.filled += int(np.count_nonzero(new))
        return new


class RepeatIndex:
    def __init__(self) -> None:
        self._minutes: dict[int, _Minute] = {}
        self._first_minute: int | None = None
        self._count = 0
        # Load the kernels now: inside a transaction it is slow, and on a full disk it can fail.
        keys = _fingerprints(Batch.empty())
        _insert(keys, keys)
        _withdraw(keys, keys)

    def __len__(self) -> int:
        return self._count

    def forget_before(self, time_ms: int) -> None:
        first = time_ms // _MINUTE_MS
        if first != self._first_minute:
            self._minutes = {at: held for at, held in self._minutes.items() if at >= first}
            self._first_minute = first
            self._count = sum(held.filled for held in self._minutes.values())

    def start_of_newest(self, count: int) -> int | None:
        """The start of the last minute from which on more than ``count`` observations are held."""
        for minute in sorted(self._minutes, reverse=True) if self._count > count else ():
            count -= self._minutes[minute].filled
            if count < 0:
                return minute * _MINUTE_MS
        return None

    def add(self, batch: Batch) -> Bools:
        """Remember a batch, and mark the observations that were not known."""
        keys, new = _fingerprints(batch), np.empty(len(batch), np.bool_)
        for minute, rows in _by_minute(batch):
            if minute not in self._minutes:
                self._minutes[minute] = _Minute(np.empty(0, np.uint64))
            held = self._minutes[minute]
            self._count -= held.filled
            new[rows] = held.add(keys[rows])
            self._count += held.filled
        return new

    def withdraw(self, batch: Batch) -> None:
        """Forget a batch whose commit failed, so that it is new when it is sent again."""
        keys = _fingerprints(batch)
        for minute, rows in _by_minute(batch):
            _withdraw(self._minutes[minute].table, keys[rows])


def _by_minute(batch: Batch) -> list[tuple[int, Ints]]:
    minute = batch.time_ms // _MINUTE_MS
    order = np.argsort(minute, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(minute[order])) + 1)
    return [(int(minute[rows[0]]), rows) for rows in runs if len(rows)]


def _fingerprints(batch: Batch) -> Keys:
    """A hash of each observation. Python salts it per process, so no client can collide them."""
    keys = np.fromiter(map(hash, batch.segment_ids), np.int64, len(batch)).view(np.uint64)
    _mix(keys, batch.readings.view(np.uint64))
    return keys


@kernel
def _mix(keys: Keys, words: Keys) -> None:
    """Stir each row's words into its key, in place. All rows have as many words."""
    width = len(words) // max(len(keys), 1)
    for row in range(len(keys)):
        for word in words[row * width : (row + 1) * width]:
            keys[row] = mixed(keys[row], word)


@kernel
def _insert(table: Keys, keys: Keys) -> Bools:
    """Add the keys to the table, and return for each whether it was new."""
    new = np.empty(len(keys), np.bool_)
    for row, key in enumerate(keys):
        cell = cell_of(table, key)
        new[row], table[cell] = table[cell] == EMPTY, key
    return new


@kernel
def _withdraw(table: Keys, keys: Keys) -> None:
    """Mark the keys' cells as withdrawn. Emptying them would hide the keys that probed past."""
    for key in keys:
        cell = cell_of(table, key)
        if table[cell] == key:
            table[cell] = WITHDRAWN
