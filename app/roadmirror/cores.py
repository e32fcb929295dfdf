"""Sharing one job's pieces among the cores, for work that spends its time in kernels."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numba

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_MOST_THREADS = 4  # More would mostly wait for memory.


def usable_cores() -> int:
    """How many threads a job may use. It heeds Numba's limit on the calling thread."""
    return min(int(numba.get_num_threads()), _MOST_THREADS)


def on_cores(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """The results of the work on each piece, in order.

    The calling thread takes pieces too, so the job goes on while the others wake. A piece should
    take a millisecond or more in one kernel, since each return to Python waits for the GIL.
    """
    if len(pieces) < 2 or (threads := usable_cores()) == 1:
        return [work(piece) for piece in pieces]
    waiting, results = enumerate(pieces), {}

    def take_pieces() -> None:
        for number, piece in waiting:
            results[number] = work(piece)

    pool = _pool_of(os.getpid())
    others = [pool.submit(take_pieces) for _ in range(min(threads, len(pieces)) - 1)]
    take_pieces()
    for other in others:
        if not other.cancel():  # One that has not begun is not waited for.
            other.result()
    return [results[number] for number in range(len(pieces))]


@cache
def _pool_of(process: int) -> ThreadPoolExecutor:
    """The process's thread pool. It is kept, since a thread takes as long to start as a piece.

    ``process`` is only the cache's key, so that a forked child makes a pool of its own.
    """
    return ThreadPoolExecutor(_MOST_THREADS - 1, "cores")


def runs_of(size: int, most: int) -> list[slice]:
    """Split ``range(size)`` evenly into one or more slices of at most ``most`` rows."""
    count = max(-(-size // most), 1)
    return [slice(size * run // count, size * (run + 1) // count) for run in range(count)]
