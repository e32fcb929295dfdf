"""How much the server takes on: each client's rate, and the requests open at once."""

import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

from starlette.types import ASGIApp, Receive, Scope, Send

from roadmirror.api.middleware.guard import Guard
from roadmirror.api.settings import ServerSettings
from roadmirror.errors import RoadmirrorError

BURST_S = 5
_MAX_CLIENTS = 10_000


class Quota:
    """A fixed amount of something. Past it a request is refused: a queue would have no bound.

    Only the event loop uses it, so it needs no lock.
    """

    def __init__(self, total: int, refusal: str, code: str = "overloaded") -> None:
        self._total, self._refusal, self._code = total, refusal, code
        self._used = 0

    @contextmanager
    def hold(self, amount: int = 1) -> Iterator[None]:
        if self._used + amount > self._total:
            raise RoadmirrorError(self._refusal, self._code)
        self._used += amount
        try:
            yield
        finally:
            self._used -= amount


class RateLimiter:
    """A token bucket for each of the clients seen most recently."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._burst = max(per_s * BURST_S, 1)
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def allows(self, client: str, now_s: float) -> bool:
        tokens, then_s = self._buckets.pop(client, (self._burst, now_s))
        tokens = min(self._burst, tokens + (now_s - then_s) * self._per_s)
        allowed = tokens >= 1
        self._buckets[client] = (tokens - allowed, now_s)
        if len(self._buckets) > _MAX_CLIENTS:
            self._buckets.popitem(last=False)
        return allowed


class LoadGuard(Guard):
    def __init__(self, app: ASGIApp, settings: ServerSettings) -> None:
        super().__init__(app, settings)
        self._rates = RateLimiter(settings.max_requests_per_s)
        self._requests = Quota(
            settings.max_open_requests,
            f"The server is answering {settings.max_open_requests:,} requests. Try again soon.",
        )
        # Streams stay open, so they have places of their own and cannot crowd out the rest.
        self._streams = Quota(
            settings.max_streams,
            f"{settings.max_streams:,} streams are open. Close one, or raise "
            "ROADMIRROR_MAX_STREAMS.",
            "too_many_streams",
        )

    async def admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        address, _ = scope.get("client") or ("", 0)
        if not self._rates.allows(address, time.monotonic()):
            raise RoadmirrorError(
                f"More than {self.settings.max_requests_per_s:g} requests a second came from "
                "this address. Send rows in batches, or raise ROADMIRROR_MAX_REQUESTS_PER_S.",
                "rate_limited",
            )
        with (self._streams if scope["path"] == "/v1/stream" else self._requests).hold():
            await self.app(scope, receive, send)
