"""Where a route is worked out: on a thread, unless the way there and back would take as long."""

import asyncio
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from roadmirror.model.model import Model

Result = TypeVar("Result")

_THREADS = 4
_MOST_QUICK_SEGMENTS = 150_000  # A search of so many holds up other requests for at most 4 ms.


class RouteThreads(ThreadPoolExecutor):
    """Only the event loop may call ``run``."""

    def __init__(self) -> None:
        super().__init__(_THREADS, "routes")
        self._searched: weakref.WeakSet[Model] = weakref.WeakSet()  # These have their indexes.

    async def run(self, work: Callable[[], Result], model: Model, *, one_search: bool) -> Result:
        """``one_search`` says that the work is a single route between two points."""
        if one_search and model in self._searched:
            return work()
        result = await asyncio.get_running_loop().run_in_executor(self, work)
        if one_search and len(model.network) <= _MOST_QUICK_SEGMENTS:
            self._searched.add(model)
        return result
