"""Timing, and printing results as Markdown."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence


def median_seconds(run: Callable[[], object], repeats: int = 9) -> float:
    """The median time of ``run``, after one call that is not counted."""
    run()
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
