"""The mean delay of the vehicles in each area, in which no vehicle counts for more than one."""

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel

# What one vehicle drove in one area: the usual seconds, and the seconds by which it was late.
_CELL = np.dtype([("key", "u8"), ("area", "i4"), ("due_s", "f4"), ("late_s", "f4")])
_FEWEST_CELLS = 1 << 10
_VEHICLE_MIX, _AREA_MIX = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


class AreaDelays:
    """A vehicle that drove T seconds in an area counts T / (T + ``usual_s``), and its delay counts
    up to ``most``. The mean is shrunk by ``prior`` vehicles that had no delay.

    The sums are in an open-addressing table, so that votes can be added and taken out one by one.
    """

    def __init__(self, area: Ints, usual_s: float, prior: float, most: float = np.inf) -> None:
        self.area, self._areas = area, int(area.max()) + 1
        self._limits = float(usual_s), float(prior), float(most)
        self._cells, self._filled = np.zeros(_FEWEST_CELLS, _CELL), 0

    def clear(self) -> None:
        self._cells, self._filled = np.zeros(max(3 * self._filled, _FEWEST_CELLS), _CELL), 0

    def add(self, votes: np.ndarray, due_s: Floats, delay: Floats) -> None:
        """A vote with a negative ``due_s`` is taken out again."""
        done = 0
        while True:
            done, self._filled = _add(
                self._cells, self._filled, self.area, votes, due_s, delay, done
            )
            if done == len(votes):
                return
            old, self._cells = self._cells, np.zeros(2 * len(self._cells), _CELL)
            _move(old, self._cells)

    def by_area(self) -> Floats:
        return _means(self._cells, self._areas, *self._limits)


@borrowing
def _place(cells: np.ndarray, key: np.uint64) -> int:
    at = np.int64(((key >> np.uint64(32)) * np.uint64(len(cells))) >> np.uint64(32))
    while cells[at]["key"] != key and cells[at]["key"] != 0:
        at = at + 1 if at + 1 < len(cells) else np.int64(0)
    return int(at)


@kernel
def _add(
    cells: np.ndarray,
    filled: int,
    area: Ints,
    votes: np.ndarray,
    due_s: Floats,
    delay: Floats,
    start: int,
) -> tuple[int, int]:
    """Stops when half of the cells are filled. Returns the votes that are done, and those cells."""
    for row in range(start, len(votes)):
        own = area[votes[row]["segment"]]
        key = np.uint64(votes[row]["vehicle"]) * _VEHICLE_MIX + np.uint64(own) * _AREA_MIX
        cell = cells[_place(cells, max(key, np.uint64(1)))]
        if cell["key"] == 0:
            if 2 * filled >= len(cells):
                return row, filled
            cell["key"], cell["area"], filled = max(key, np.uint64(1)), own, filled + 1
        cell["due_s"] += due_s[row]
        cell["late_s"] += due_s[row] * delay[row]
    return len(votes), filled


@kernel
def _move(old: np.ndarray, new: np.ndarray) -> None:
    for cell in old:
        if cell["key"] != 0:
            new[_place(new, cell["key"])] = cell


@kernel
def _means(cells: np.ndarray, areas: int, usual_s: float, prior: float, most: float) -> Floats:
    vehicles, delays = np.full(areas, prior), np.zeros(areas)
    for cell in cells:
        if cell["due_s"] > 0:
            share = 1 / (cell["due_s"] + usual_s)
            vehicles[cell["area"]] += share * cell["due_s"]
            delays[cell["area"]] += share * min(cell["late_s"], most * cell["due_s"])
    means: Floats = (delays / vehicles).astype(np.float32)
    return means
