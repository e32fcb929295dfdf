"""Calibration's kernels release the GIL, so threads are enough to use the cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

THREADS = min(os.cpu_count() or 1, 4)  # each holds temporaries of its own


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``map``, in order. A single item stays on this thread, where Ctrl-C reaches it."""
    if len(items) == 1:
        yield work(items[0])
        return
    with ThreadPoolExecutor(THREADS, initializer=_keep_to_one_core) as pool:
        yield from pool.map(work, items)


def _keep_to_one_core() -> None:
    """The other cores have work of their own, and a parallel sweep would wait for them."""
    numba.set_num_threads(1)
