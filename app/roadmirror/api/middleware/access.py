"""Who may call: the keys, and the checks that keep other sites' pages out."""

import hashlib
import hmac
import ipaddress
from functools import lru_cache

from pydantic import SecretStr
from starlette.datastructures import Headers, QueryParams
from starlette.types import Receive, Scope, Send

from roadmirror.api.middleware.guard import Guard
from roadmirror.api.osrm import errors as osrm_errors
from roadmirror.api.settings import ServerSettings
from roadmirror.errors import RoadmirrorError

_SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})
# Questions that are posted only because they do not fit in a URL.
_POSTED_READS = frozenset({"/v1/routes", "/v1/routes/batch", "/v1/matrix", "/v1/isochrones"})
# Trackers post with GET too, and most cannot set a header.
_TRACKER_PATH = "/v1/probes/traccar"
_INPUT_PATHS = frozenset({"/v1/observations", "/v1/probes", _TRACKER_PATH})
# The pages and their scripts hold no data, and a browser cannot send a key for them.
_DATA_PATHS = ("/v1/", "/map/", "/metrics", *osrm_errors.PATHS)


def changes_state(method: str, path: str) -> bool:
    if path == _TRACKER_PATH:
        return method != "OPTIONS"
    return method not in _SAFE_METHODS and path not in _POSTED_READS


class AccessGuard(Guard):
    async def admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, settings = Headers(scope=scope), self.settings
        method, path = scope["method"], scope["path"]
        writes = changes_state(method, path)
        if writes or (method not in _SAFE_METHODS and not self._may_read(headers.get("origin"))):
            _check_same_origin(headers, settings, keyless_write=writes and not settings.api_key)
        if settings.api_key is None:
            _check_host(headers.get("host", ""), settings.allowed_hosts)
        elif path == _TRACKER_PATH and (key := QueryParams(scope["query_string"]).get("key")):
            _check_key_in_url(key, settings.post_key)
        elif writes and path in _INPUT_PATHS:
            _check_key(headers.get("authorization", ""), settings.api_key, settings.post_key)
        elif writes:
            _check_key(headers.get("authorization", ""), settings.api_key)
        elif (settings.guard_reads or settings.read_key) and path.startswith(_DATA_PATHS):
            _check_key(headers.get("authorization", ""), settings.api_key, settings.read_key)
        await self.app(scope, receive, send)

    def _may_read(self, origin: str | None) -> bool:
        return not self.settings.cors_origins.isdisjoint({origin, "*"})


def _is_one_of(token: str, *keys: SecretStr | None) -> bool:
    # Digests have one length, so the time taken does not tell the key's.
    given = hashlib.sha256(token.strip().encode()).digest()
    wanted = (hashlib.sha256(key.get_secret_value().encode()).digest() for key in keys if key)
    return any(hmac.compare_digest(given, each) for each in wanted)


def _check_key_in_url(token: str, post_key: SecretStr | None) -> None:
    """A URL ends up on phones and in proxies' logs, so it may hold only the weakest key."""
    if not _is_one_of(token, post_key):
        raise RoadmirrorError(
            "The key in a URL must be the server's ROADMIRROR_POST_KEY.", "unauthorized"
        )


def _check_key(authorization: str, *keys: SecretStr | None) -> None:
    scheme, _, token = authorization.partition(" ")
    if not (_is_one_of(token, *keys) and scheme.lower() == "bearer"):
        raise RoadmirrorError(
            "Send the server's API key in the header 'Authorization: Bearer KEY'.", "unauthorized"
        )


def _check_same_origin(headers: Headers, settings: ServerSettings, keyless_write: bool) -> None:
    """Refuse what a browser posts for another site's page.

    Browsers say where a post comes from, and a page cannot forge that. Other clients send
    neither header, so they can use any content type. Over plain HTTP a browser sends only
    ``Origin``, which a proxy that rewrites ``Host`` makes look foreign. So that header decides
    only where nothing else protects: another site can neither add a key nor see an answer.
    """
    if (site := headers.get("sec-fetch-site")) is not None:
        own = site in ("same-origin", "none")
    elif keyless_write and (origin := headers.get("origin")) is not None:
        host = origin.partition("://")[2].lower()
        own = host == headers.get("host", "").lower() != "" or _name(host) in settings.allowed_hosts
    else:
        own = True
    if not own:
        raise RoadmirrorError(
            "A page of another site cannot post here. Post from a program or a server. If the "
            "page is this server's own, behind a proxy, add its name to ROADMIRROR_ALLOWED_HOSTS.",
            "cross_site",
        )


def _name(host: str) -> str:
    """Without the port, and without the brackets of an IPv6 address."""
    return (host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]).lower()


@lru_cache(maxsize=64)
def _check_host(host: str, allowed: frozenset[str]) -> None:
    """Refuse DNS rebinding: a site that points its own name here, to pass as the same origin.

    That takes a public name. Addresses, ``localhost`` and names without a dot, such as those of
    containers, cannot be used for it.
    """
    name = _name(host)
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
