"""Fills tables on all the cores, a few rows at a time, so that several tables take turns."""

import asyncio
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from operator import length_hint
from typing import Any, TypeVar

import numpy as np
import orjson
from fastapi import Request, Response

from roadmirror.api.middleware.load import Quota
from roadmirror.arrays import Floats
from roadmirror.errors import InputError, TooLargeError
from roadmirror.routing.matrices import Cells, Matrix

Result = TypeVar("Result")

MAX_POINTS = 1_000
_MOST_OPEN_CELLS = 4 * MAX_POINTS**2  # bounds the memory of the answers that are being made
_LEAST_ROWS_A_RUN, _MOST_ROWS_A_RUN = 2, 12
_TURN_S = 0.03  # After a run that ends later than this, a thread gives way to other tables.
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class TableThreads(ThreadPoolExecutor):
    """They are apart from the threads for routes and cycles, and their searches release the GIL."""

    def __init__(self) -> None:
        super().__init__(_CORES, "tables")
        self._cells = Quota(
            _MOST_OPEN_CELLS, "The server is filling as many tables as it can. Try again soon."
        )

    @contextmanager
    def room_for(self, sources: int, destinations: int) -> Iterator[None]:
        if max(sources, destinations) > MAX_POINTS:
            raise TooLargeError(
                f"The table has {sources:,} sources and {destinations:,} destinations. "
                f"Ask for at most {MAX_POINTS:,} of each at a time.",
                "too_many_points",
            )
        with self._cells.hold(sources * destinations):
            yield

    async def run(self, work: Callable[..., Result], *arguments: object) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self, work, *arguments)

    async def fill(
        self, request: Request, matrix: Matrix, shape: Callable[[int, Cells], dict[str, Floats]]
    ) -> dict[str, list[bytes]]:
        """The JSON of each named table, in parts. ``shape`` names the tables of some rows.

        It is given the number of the first of those rows, and their cells.
        """
        done, runs = {}, iter(_runs(matrix.shape[0]))  # Threads may share the iterator of a list.

        def take_a_turn() -> None:
            until_s = time.monotonic() + _TURN_S
            for first, end in runs:
                tables = shape(first, matrix.rows(first, end))
                done[first] = {name: _rows_json(table) for name, table in tables.items()}
                if time.monotonic() >= until_s:
                    return

        async def take_turns() -> None:
            await self.run(take_a_turn)
            while length_hint(runs):
                if await request.is_disconnected():
                    raise InputError("The client left before its table was filled.")
                await self.run(take_a_turn)

        await asyncio.gather(*(take_turns() for _ in range(_CORES)))
        return {name: [done[first][name] for first in sorted(done)] for name in done[0]}


def _runs(rows: int) -> list[tuple[int, int]]:
    """The first row of each run, and its end. Runs get shorter, so that threads end together."""
    runs, first = [], 0
    while first < rows:
        size = min(max((rows - first) // (_CORES + 1), _LEAST_ROWS_A_RUN), _MOST_ROWS_A_RUN)
        runs.append((first, min(first + size, rows)))
        first += size
    return runs


def table_response(fields: dict[str, Any], tables: dict[str, list[bytes]]) -> Response:
    """One body with a length, since VROOM cannot read a chunked one."""
    parts = [orjson.dumps(fields, option=orjson.OPT_UTC_Z)[:-1]]
    for name, runs in tables.items():
        for at, rows in enumerate(runs):
            parts += b"," if at else b',"%s":[' % name.encode(), rows
        parts.append(b"]")
    return Response(b"".join([*parts, b"}"]), media_type="application/json")


def _rows_json(table: Floats) -> bytes:
    """Rows to a tenth, without the brackets around them all. NaN becomes null."""
    rounded = np.ascontiguousarray(table.round(1))
    return orjson.dumps(rounded, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]
