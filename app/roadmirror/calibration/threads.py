"""Calibration's kernels release the GIL, so threads are enough to use the cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

THREADS = min(os.cpu_count() or 1, 4)  # each holds temporaries of its own


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``map``, in order. A single item stays on this thread, where Ctrl-C reaches it."""
    if len(items) == 1:
        yield work(items[0])
        return
    with ThreadPoolExecutor(THREADS) as pool:
        yield from pool.map(work, items)
