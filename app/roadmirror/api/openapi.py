"""What the OpenAPI document must say that no endpoint's signature shows: the guards' part."""

from typing import Any

from roadmirror.api.middleware.access import changes_state
from roadmirror.api.middleware.guard import HEALTH_PATHS
from roadmirror.api.responses import problems

_KEY = {
    "type": "http",
    "scheme": "bearer",
    "description": "ROADMIRROR_API_KEY, if set. Guarded reads take it or ROADMIRROR_READ_KEY.",
}


def describe_guards(document: dict[str, Any]) -> None:
    components = document["components"]
    components["securitySchemes"] = {"apiKey": _KEY}
    components["schemas"]["Problem"] = problems.Problem.model_json_schema()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            statuses = [503] if path in HEALTH_PATHS else [401, 403, 429, 503]
            if method == "post":
                statuses += [400, 408, 413, 415]
            added = {str(status): r for status, r in problems.documented(*statuses).items()}
            operation["responses"] = dict(sorted((added | operation["responses"]).items()))
            if changes_state(method.upper(), path):
                operation["security"] = [{"apiKey": []}]
            elif path not in HEALTH_PATHS:
                operation["security"] = [{}, {"apiKey": []}]
