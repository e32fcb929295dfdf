"""Errors as RFC 9457 problem details, with one table from errors to statuses."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from roadmirror.errors import (
    InputError,
    ModelError,
    NotFoundError,
    RoadmirrorError,
    StateError,
    TooLargeError,
)

MEDIA_TYPE = "application/problem+json"

# An error has the status of its own code or, failing that, of its nearest class's code.
STATUS_OF_CODE = {
    "bad_request": 400,
    "bad_compression": 400,
    "unauthorized": 401,
    "cross_site": 403,
    "unknown_host": 403,
    NotFoundError.code: 404,
    "method_not_allowed": 405,
    "request_timeout": 408,
    TooLargeError.code: 413,
    "unsupported_media_type": 415,
    InputError.code: 422,
    "rate_limited": 429,
    "too_many_streams": 429,
    "headers_too_large": 431,
    RoadmirrorError.code: 500,
    "not_ready": 503,
    "overloaded": 503,
    ModelError.code: 503,
    StateError.code: 503,
}
_HEADERS_OF_STATUS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}
# Messages quote the request, and must not grow with it.
_MAX_DETAIL_CHARS = 1_000


class Problem(BaseModel):
    """An error, as RFC 9457 problem details."""

    title: str = Field(examples=["Not Found"])
    status: int = Field(examples=[404])
    code: str = Field(description="Stable: branch on this.", examples=["unknown_segment"])
    detail: str = Field(
        description="The cause and the remedy. The wording may change.",
        examples=["The network has no segment 'A9'. GET /v1/network lists the segments."],
    )


def describe(error: RoadmirrorError) -> dict[str, Any]:
    """The fields of a ``Problem``."""
    inherited = (kind.code for kind in type(error).__mro__ if issubclass(kind, RoadmirrorError))
    status = next(STATUS_OF_CODE[c] for c in (error.code, *inherited) if c in STATUS_OF_CODE)
    return {
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": error.code,
        "detail": str(error)[:_MAX_DETAIL_CHARS].encode(errors="replace").decode(),
    }


def invalid_fields(faults: Sequence[Mapping[str, Any]]) -> InputError:
    """One error for the first few faults that Pydantic found."""
    places = (".".join(map(str, fault["loc"])) for fault in faults[:5])
    lines = (f"{at}: {e['msg']}" if at else e["msg"] for at, e in zip(places, faults, strict=False))
    return InputError("; ".join(lines))


def respond(error: RoadmirrorError, headers: Mapping[str, str] | None = None) -> Response:
    problem = describe(error)
    status = problem["status"]
    headers = {**_HEADERS_OF_STATUS.get(status, {}), **(headers or {})}
    return Response(orjson.dumps(problem), status, headers, MEDIA_TYPE)


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The ``responses`` of a route that can answer with these errors."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {s: {"description": HTTPStatus(s).phrase, "content": content} for s in statuses}


def install_handlers(app: FastAPI) -> None:
    @app.exception_handler(RoadmirrorError)
    async def known(request: Request, error: RoadmirrorError) -> Response:
        return respond(error)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        if error.errors()[0]["type"] == "json_invalid":
            return respond(InputError("The body is not valid JSON. Check its quotes.", "bad_json"))
        return respond(invalid_fields(error.errors()))

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        code = {404: "not_found", 405: "method_not_allowed"}.get(error.status_code, "bad_request")
        detail = f"{request.method} {request.scope['path']}: {error.detail}. See /docs."
        return respond(RoadmirrorError(detail, code), error.headers)

    @app.exception_handler(Exception)
    async def unexpected(request: Request, error: Exception) -> Response:
        """Starlette raises the error again after this answer, and the server logs it."""
        return respond(RoadmirrorError("The server failed. Its log has the cause."))
