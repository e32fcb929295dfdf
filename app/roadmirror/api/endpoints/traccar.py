"""Fixes from phones and trackers, in the forms that they send to a Traccar server."""

from functools import partial
from typing import Any
from urllib.parse import parse_qsl

import anyio
import orjson
from fastapi import APIRouter, Request, Response

from roadmirror.api.dependencies import ServiceDep, SettingsDep
from roadmirror.api.endpoints.ingest import RECEIPTS, receipt_response
from roadmirror.errors import InputError
from roadmirror.feeds import trackers

router = APIRouter(prefix="/v1", tags=["Input"])

# A phone sends a fix again until it gets a 200, and holds back all later ones meanwhile. These
# rejections are no fault of its settings, and would recur for ever.
_FINAL_REJECTIONS = frozenset({"too_late", "future_time", "no_fix"})

_QUERY: dict[str, Any] = {
    "parameters": [
        {"name": name, "in": "query", "description": meaning, "schema": {"type": "string"}}
        for name, meaning in (
            ("id", "The vehicle. Also `deviceid`."),
            ("lat", "Degrees."),
            ("lon", "Degrees."),
            ("timestamp", "ISO 8601, or epoch s or ms. Default: now."),
            ("bearing", "Degrees. Also `heading`."),
            ("accuracy", "Metres."),
            ("key", "ROADMIRROR_POST_KEY, for a sender that cannot set a header."),
        )
    ]
}
_CLIENT_EXAMPLE = {
    "device_id": "van-7",
    "location": {
        "timestamp": "2026-03-02T07:41:00Z",
        "coords": {"latitude": 55.001, "longitude": 3.002, "heading": 90, "accuracy": 5},
    },
}
_BODY = {
    "content": {
        "application/json": {"schema": {"type": "object"}, "example": _CLIENT_EXAMPLE},
        "application/x-www-form-urlencoded": {"schema": {"type": "object"}},
    }
}


@router.get("/probes/traccar", responses=RECEIPTS, openapi_extra=_QUERY)
async def add_osmand_fix(request: Request, service: ServiceDep, settings: SettingsDep) -> Response:
    """Take one fix in the query of the OsmAnd protocol."""
    return await _store(request, b"", service, settings)


@router.post("/probes/traccar", responses=RECEIPTS, openapi_extra=_QUERY | {"requestBody": _BODY})
async def add_traccar_fix(request: Request, service: ServiceDep, settings: SettingsDep) -> Response:
    """Take the OsmAnd query or form, Traccar Client's JSON, or a Traccar server's forwarding."""
    return await _store(request, await request.body(), service, settings)


async def _store(
    request: Request, body: bytes, service: ServiceDep, settings: SettingsDep
) -> Response:
    rows = _table(body, dict(request.query_params))
    store = partial(service.add_fixes, rows, "application/json", max_rows=settings.max_rows)
    receipt = await anyio.to_thread.run_sync(store, limiter=request.app.state.write_threads)
    return receipt_response(receipt, excused=_FINAL_REJECTIONS)


def _table(body: bytes, query: dict[str, str]) -> bytes:
    if not body.lstrip().startswith((b"{", b"[")):
        form = dict(parse_qsl(body.decode(errors="replace").strip()))
        return orjson.dumps([trackers.osmand_fix(query | form)])
    try:
        return orjson.dumps(trackers.traccar_fixes(orjson.loads(body)))
    except (orjson.JSONDecodeError, orjson.JSONEncodeError):
        raise InputError("The body is not valid JSON. Check its quotes.", "bad_json") from None
