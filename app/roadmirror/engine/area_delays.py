"""The mean delay of the vehicles in each area, in which no vehicle counts for more than one."""

from typing import Any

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
        self._limits, self._prior = (float(usual_s), float(most)), prior
        self._filled = 0
        self.clear()

    def clear(self) -> None:
        self._cells, self._filled = np.zeros(max(3 * self._filled, _FEWEST_CELLS), _CELL), 0
        # By area: the vehicles, and their delays. Once it is asked for, it is kept up to date.
        self._sums: Floats = np.empty((0, 2))

    def add(self, votes: np.ndarray, due_s: Floats, delay: Floats) -> None:
        """A vote with a negative ``due_s`` is taken out again."""
        done, news = 0, (votes, due_s, delay)
        while True:
            done, self._filled = _add(
                self._cells, self._filled, self.area, *news, done, self._sums, self._limits
            )
            if done == len(votes):
                return
            old, self._cells = self._cells, np.zeros(2 * len(self._cells), _CELL)
            _move(old, self._cells)

    def by_area(self) -> Floats:
        if not len(self._sums):
            self._sums = _sums(self._cells, self._areas, self._limits)
        vehicles, delays = self._sums.T
        return np.asarray(delays / (vehicles + self._prior), np.float32)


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
    sums: Floats,
    limits: tuple[float, float],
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
        if len(sums):
            _count(cell, -1.0, sums, limits)
        cell["due_s"] += due_s[row]
        cell["late_s"] += due_s[row] * delay[row]
        if len(sums):
            _count(cell, 1.0, sums, limits)
    return len(votes), filled


@kernel
def _move(old: np.ndarray, new: np.ndarray) -> None:
    for cell in old:
        if cell["key"] != 0:
            new[_place(new, cell["key"])] = cell


@kernel
def _sums(cells: np.ndarray, areas: int, limits: tuple[float, float]) -> Floats:
    sums = np.zeros((areas, 2))
    for cell in cells:
        _count(cell, 1.0, sums, limits)
    return sums


@borrowing
def _count(cell: Any, sign: float, sums: Floats, limits: tuple[float, float]) -> None:
    usual_s, most = limits
    if cell["due_s"] > 0:
        share = sign / (cell["due_s"] + usual_s)
        sums[cell["area"], 0] += share * cell["due_s"]
        sums[cell["area"], 1] += share * min(cell["late_s"], most * cell["due_s"])
