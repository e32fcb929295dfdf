"""Serving under a proxy's prefix, whether or not the proxy removes it."""

from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send

# Only these write absolute links. The map's are relative.
_LINKING_PATHS = ("/docs", "/openapi.json")


class RootPath:
    """Removes the prefix, so that the guards judge the very path by which a request is routed."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._prefix and scope["type"] == "http":
            path = scope["path"]
            if path == self._prefix:
                await RedirectResponse(f"{path}/")(scope, receive, send)
                return
            if path.startswith(f"{self._prefix}/"):
                path = path.removeprefix(self._prefix)
            root = self._prefix if path.startswith(_LINKING_PATHS) else ""
            scope = {**scope, "path": root + path, "root_path": root}
        await self._app(scope, receive, send)
