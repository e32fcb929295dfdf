"""CORS: pages on the origins that the operator names may read, and none may write."""

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from roadmirror.api.middleware.access import changes_state


class CrossOriginReads:
    def __init__(self, app: ASGIApp, origins: frozenset[str]) -> None:
        self._app = app
        self._origins = origins
        self._with_cors = CORSMiddleware(
            app,
            allow_origins=sorted(origins),
            allow_methods=["GET", "HEAD", "POST"],
            allow_headers=["Authorization", "If-None-Match", "Last-Event-ID"],
            expose_headers=["ETag", "Retry-After", "Roadmirror-Stale"],
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        shared = self._origins and scope["type"] == "http" and _reads(scope)
        await (self._with_cors if shared else self._app)(scope, receive, send)


def _reads(scope: Scope) -> bool:
    """Whether the request only reads, or is the preflight of one that does."""
    method = scope["method"]
    if method == "OPTIONS":
        method = Headers(scope=scope).get("access-control-request-method", method)
    return not changes_state(method, scope["path"])
