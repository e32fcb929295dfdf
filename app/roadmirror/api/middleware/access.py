"""Who may call: the API key, and the checks that keep other sites' pages out."""

import hashlib
import hmac
import ipaddress

from starlette.datastructures import Headers
from starlette.types import Receive, Scope, Send

from roadmirror.api.middleware.guard import Guard
from roadmirror.errors import RoadmirrorError

_SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})
# Questions that are posted only because they do not fit in a URL.
_POSTED_READS = frozenset({"/v1/routes"})
# The pages and their scripts hold no data, and a browser cannot send a key for them.
_DATA_PATHS = ("/v1/", "/map/", "/metrics")


def changes_state(method: str, path: str) -> bool:
    return method not in _SAFE_METHODS and path not in _POSTED_READS


class AccessGuard(Guard):
    async def admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        method, path = scope["method"], scope["path"]
        if method not in _SAFE_METHODS:
            _check_same_origin(headers)
        guarded = self.settings.guard_reads and path.startswith(_DATA_PATHS)
        if self.settings.api_key is None:
            _check_host(headers.get("host", ""), self.settings.allowed_hosts)
        elif guarded or changes_state(method, path):
            _check_key(headers.get("authorization", ""), self.settings.api_key.get_secret_value())
        await self.app(scope, receive, send)


def _check_key(authorization: str, key: str) -> None:
    scheme, _, token = authorization.partition(" ")
    # Digests have one length, so the time taken does not tell the key's.
    given, wanted = (hashlib.sha256(text.encode()).digest() for text in (token.strip(), key))
    if not (hmac.compare_digest(given, wanted) and scheme.lower() == "bearer"):
        raise RoadmirrorError(
            "Send the server's API key in the header 'Authorization: Bearer KEY'.", "unauthorized"
        )


def _check_same_origin(headers: Headers) -> None:
    """Refuse what a browser posts for another site's page.

    Browsers say where a post comes from, and a page cannot forge that. Other clients send
    neither header, so they can use any content type.
    """
    if (site := headers.get("sec-fetch-site")) is not None:
        own = site in ("same-origin", "none")
    elif (origin := headers.get("origin")) is not None:
        own = origin.partition("://")[2].lower() == headers.get("host", "").lower() != ""
    else:
        own = True
    if not own:
        raise RoadmirrorError(
            "A page of another site cannot post here. Post from a program or a server.",
            "cross_site",
        )


def _check_host(host: str, allowed: frozenset[str]) -> None:
    """Refuse DNS rebinding: a site that points its own name here, to pass as the same origin.

    That takes a public name. Addresses, ``localhost`` and names without a dot, such as those of
    containers, cannot be used for it.
    """
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    name = name.lower()
    if "." not in name or name.endswith(".localhost") or name in allowed:
        return
    try:
        ipaddress.ip_address(name)
    except ValueError:
        raise RoadmirrorError(
            f"This server has no API key, so it does not answer to the name {name!r}. "
            "Add the name to ROADMIRROR_ALLOWED_HOSTS, or set ROADMIRROR_API_KEY.",
            "unknown_host",
        ) from None
