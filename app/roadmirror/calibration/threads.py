"""Calibration's kernels release the GIL, so threads are enough to use the cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")
Other = TypeVar("Other")

THREADS = min(os.cpu_count() or 1, 4)  # each holds temporaries of its own


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``map``, in order. A single item stays on this thread, where Ctrl-C reaches it."""
    if len(items) == 1:
        yield work(items[0])
        return
    with ThreadPoolExecutor(THREADS, initializer=_keep_to_one_core) as pool:
        yield from pool.map(work, items)


def side_by_side(first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
    """The results of two jobs. The first stays on this thread."""
    with ThreadPoolExecutor(1, initializer=_keep_to_one_core) as pool:
        other = pool.submit(second)
        return first(), other.result()


def _keep_to_one_core() -> None:
    """The other cores have work of their own, and a parallel sweep would wait for them."""
    numba.set_num_threads(1)
