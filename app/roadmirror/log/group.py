"""Group commit: whoever finds the log free commits for everyone who is waiting.

Requests that arrive during one flush to disk share the next. There is no writer thread, so a
request that comes alone pays for no hand-over.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from roadmirror.errors import StateError

Job = TypeVar("Job")
Result = TypeVar("Result")


class GroupCommit(Generic[Job, Result]):
    def __init__(self, commit: Callable[[list[Job]], list[Result]], max_waiting_rows: int) -> None:
        self._commit = commit
        self._max_waiting_rows = max_waiting_rows
        self._changed = threading.Condition()
        self._waiting: list[tuple[Job, Future[Result]]] = []
        self._waiting_rows = 0
        self._committing = False

    def submit(self, job: Job, rows: int) -> Result:
        """Return once the job is committed. If its group fails, every member gets the error."""
        result: Future[Result] = Future()
        with self._changed:
            if self._waiting_rows >= self._max_waiting_rows:
                raise StateError(
                    "Rows arrive faster than the log can store them. Send these again shortly.",
                    "overloaded",
                )
            self._waiting.append((job, result))
            self._waiting_rows += rows
            self._changed.wait_for(lambda: result.done() or not self._committing)
            if result.done():
                return result.result()
            group, self._waiting, self._waiting_rows = self._waiting, [], 0
            self._committing = True
        self._run(group)
        return result.result()

    def _run(self, group: list[tuple[Job, Future[Result]]]) -> None:
        try:
            results = self._commit([job for job, _ in group])
        except BaseException as error:
            for _, future in group:
                future.set_exception(error)
        else:
            for (_, future), result in zip(group, results, strict=True):
                future.set_result(result)
        finally:
            with self._changed:
                self._committing = False
                self._changed.notify_all()
