"""Where the service's time comes from."""

import time
from datetime import UTC, datetime
from typing import Protocol


class Clock(Protocol):
    def now_ms(self) -> int:
        """Milliseconds since 1970, UTC."""


class WallClock:
    """The machine's time."""

    def now_ms(self) -> int:
        return time.time_ns() // 1_000_000


class FastClock:
    """Time that starts at ``start_ms`` and runs ``speed`` times as fast as the machine's."""

    def __init__(self, start_ms: int, speed: float) -> None:
        self._start_ms = start_ms
        self._speed = speed
        self._started_s = time.monotonic()

    def now_ms(self) -> int:
        return self._start_ms + round((time.monotonic() - self._started_s) * 1000 * self._speed)


class ManualClock:
    """Time that stands still until a request moves it.

    ``set_ms`` mirrors the log, where the setting outlives a restart and is shared by replicas.
    Until it is first set, the clock shows the moment it was made, so that there is something to
    serve, and nothing counts as late, so that past data can be posted first.
    """

    def __init__(self) -> None:
        self.set_ms: int | None = None
        self._made_ms = WallClock().now_ms()

    def now_ms(self) -> int:
        return self._made_ms if self.set_ms is None else self.set_ms


def iso(time_ms: int) -> str:
    """A time as it appears in messages."""
    return f"{datetime.fromtimestamp(time_ms // 1000, UTC):%Y-%m-%dT%H:%M:%SZ}"
