"""Hands the cycle thread's results to those who read them, subscribe to them or await them."""

import logging
import threading
from collections.abc import Callable

from roadmirror.errors import RoadmirrorError, StateError
from roadmirror.service.publication import Publication

logger = logging.getLogger(__name__)

Subscriber = Callable[[Publication], object]


class Publisher:
    def __init__(self) -> None:
        self.latest: Publication | None = None  # swapped whole, so reading it takes no lock
        self._changed = threading.Condition()
        self._subscribers: list[Subscriber] = []
        self._failure: RoadmirrorError | None = None

    def publish(self, publication: Publication) -> None:
        with self._changed:
            self.latest = publication
            self._changed.notify_all()
            subscribers = list(self._subscribers)
        for subscriber in subscribers:
            try:
                subscriber(publication)
            except Exception:
                logger.exception("A subscriber failed. The others are not affected.")

    def fail(self, error: RoadmirrorError) -> None:
        """Pass a failure on to those who are waiting."""
        with self._changed:
            self._failure = error
            self._changed.notify_all()

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        def unsubscribe() -> None:
            with self._changed:
                if subscriber in self._subscribers:
                    self._subscribers.remove(subscriber)

        with self._changed:
            self._subscribers.append(subscriber)
        return unsubscribe

    def wait(self, request: int, timeout_s: float, prompt: Callable[[], object]) -> Publication:
        """Call ``prompt``, then wait for a cycle that answers the request, or for a failure."""

        def answer() -> Publication | None:
            latest = self.latest
            return latest if latest and latest.announcement.requests >= request else None

        with self._changed:
            earlier = self._failure
            prompt()
            self._changed.wait_for(lambda: answer() or self._failure is not earlier, timeout_s)
            if publication := answer():
                return publication
            if self._failure and self._failure is not earlier:
                raise StateError(str(self._failure), self._failure.code)
        raise StateError(
            f"No cycle finished within {timeout_s:.0f} s. See the leading server's log.",
            "cycle_failed",
        )
