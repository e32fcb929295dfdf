"""Reading one feed for as long as it takes: receive, store, acknowledge, and try again."""

import logging
import random
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import Literal, NamedTuple, Protocol

from roadmirror.errors import InputError, StateError
from roadmirror.feeds.feed_source import FeedError, FeedSource, Message
from roadmirror.feeds.messages import Table, unpack
from roadmirror.feeds.polling import PolledSource
from roadmirror.feeds.urls import FeedUrl

logger = logging.getLogger(__name__)

_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 60.0


class FeedStatus(NamedTuple):
    name: str
    state: Literal["connecting", "live", "frozen", "dead"]
    detail: str  # why it is frozen or dead; safe to show
    newest_ms: int | None  # the time of the newest row that it has given


class FeedReceipt(NamedTuple):
    newest_ms: int | None  # among the rows that were taken
    rejection: str | None  # the code of a row that was not


class Destination(Protocol):
    def store(self, url: FeedUrl, table: Table) -> FeedReceipt:
        """Return once the good rows are on disk. After a ``StateError``, none may be."""

    def count(self, url: FeedUrl, outcome: str, messages: int) -> None:
        """The outcome is ``read``, or the code of the reason why not."""


def open_source(url: FeedUrl, subscriber: str, max_bytes: int) -> FeedSource:
    """Brokers remember how far a ``subscriber`` has read."""
    try:
        if url.protocol == "mqtt":
            from roadmirror.feeds.mqtt import MqttSource

            return MqttSource(url, subscriber)
        if url.protocol == "kafka":
            from roadmirror.feeds.kafka import KafkaSource

            return KafkaSource(url, subscriber)
    except ImportError as error:
        raise InputError(
            f"The feed {url.name} needs the {url.protocol} extra. "
            f"In roadmirror's checkout, run: pip install '.[{url.protocol}]'",
            "missing_extra",
        ) from error
    return PolledSource(url, max_bytes)


class FeedReader:
    """A thread that outlasts bad messages, a dead feed and a log that is away."""

    def __init__(
        self,
        url: FeedUrl,
        connect: Callable[[], FeedSource],
        destination: Destination,
        max_bytes: int,
    ) -> None:
        self._url, self._connect, self._destination = url, connect, destination
        self._max_bytes = max_bytes
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=url.name, daemon=True)
        self._connected = False
        self._failure: str | None = None
        self._retry_s = _FIRST_RETRY_S
        self._newest_ms: int | None = None
        self._news_at_s = time.monotonic()
        self._last_refusal: str | None = None

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()

    def join(self, timeout_s: float) -> None:
        self._thread.join(timeout_s)

    def status(self) -> FeedStatus:
        url = self._url
        if failure := self._failure:
            return FeedStatus(url.name, "dead", failure, self._newest_ms)
        if time.monotonic() - self._news_at_s > url.frozen_after_s:
            detail = f"It has given nothing new for over {url.frozen_after_s:g} s."
            if refusal := self._last_refusal:
                detail += f" What it last gave was refused as {refusal}."
            return FeedStatus(url.name, "frozen", detail, self._newest_ms)
        return FeedStatus(
            url.name, "live" if self._connected else "connecting", "", self._newest_ms
        )

    def _run(self) -> None:
        while not self._stopping.is_set():
            asked_s = 0.0
            try:
                with closing(self._connect()) as source:
                    self._read(source)
            except FeedError as error:
                self._failure, asked_s = str(error), error.retry_after_s
            except Exception as error:  # its text might quote a credential
                self._failure = f"An unexpected {type(error).__name__} interrupted it."
            # The jitter keeps many servers from all coming back at once.
            self._stopping.wait(max(asked_s, self._retry_s) * random.uniform(1, 1.25))
            self._retry_s = min(2 * max(asked_s, self._retry_s), _LAST_RETRY_S)

    def _read(self, source: FeedSource) -> None:
        while not self._stopping.is_set():
            messages = source.receive()
            self._connected, self._failure = True, None
            if messages:
                if not self._store_all(messages):
                    return
                source.acknowledge()
            self._retry_s = _FIRST_RETRY_S

    def _store_all(self, messages: list[Message]) -> bool:
        """Wait for as long as the log refuses. False if the reader was stopped meanwhile."""
        tables, refused = unpack(messages, self._max_bytes)
        for code in refused:
            self._refuse(code, 1)
        while tables:
            try:
                self._store(tables[0])
                del tables[0]
            except StateError as error:
                self._last_refusal = error.code
                if self._stopping.wait(_FIRST_RETRY_S):
                    return False
        return True

    def _store(self, table: Table) -> None:
        try:
            stored = self._destination.store(self._url, table)
        except StateError:
            raise
        except InputError as error:
            self._refuse(error.code, table.messages)
        except Exception:  # delivered again, it would fail again, and hold up all that follows
            logger.exception("A message could not be read.", extra={"feed": self._url.name})
            self._refuse("unreadable", table.messages)
        else:
            self._destination.count(self._url, "read", table.messages)
            self._last_refusal = stored.rejection if stored.newest_ms is None else None
            if stored.newest_ms and stored.newest_ms > (self._newest_ms or 0):
                self._newest_ms, self._news_at_s = stored.newest_ms, time.monotonic()

    def _refuse(self, code: str, messages: int) -> None:
        self._destination.count(self._url, code, messages)
        self._last_refusal = code
