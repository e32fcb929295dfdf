"""The posted tables as OpenAPI describes them.

The routes hand the raw bytes to the readers that files go through, so FastAPI cannot derive these.
"""

import json
from typing import Any

_TIME = {"type": ["string", "number"], "description": "ISO 8601, or epoch s or ms."}
_POSITIVE = {"type": "number", "exclusiveMinimum": 0}

_OBSERVATION = {
    "type": "object",
    "description": "One of the travel time and the speeds. No `timestamp` means now.",
    "required": ["segment_id"],
    "properties": {
        "segment_id": {"type": "string"},
        "timestamp": _TIME,
        **dict.fromkeys(("travel_time_s", "speed_kmh", "speed_mph", "speed_mps"), _POSITIVE),
        "vehicle_id": {"type": "string"},
        "count": {"type": "integer", "minimum": 1, "description": "Vehicles averaged."},
    },
}
_FIX = {
    "type": "object",
    "required": ["vehicle_id", "lat", "lon"],
    "properties": {
        "vehicle_id": {"type": "string", "description": "Stored only as a keyed hash."},
        "timestamp": _TIME,
        "lat": {"type": "number", "minimum": -90, "maximum": 90},
        "lon": {"type": "number", "minimum": -180, "maximum": 180},
        "heading_deg": {"type": "number"},
        "accuracy_m": {"type": "number"},
    },
}


def _request_body(
    name: str, row: dict[str, Any], example: list[dict[str, object]], *binary_types: str
) -> dict[str, Any]:
    rows = {"type": "array", "items": row}
    wrapped = {"type": "object", "required": [name], "properties": {name: rows}}
    cells = [list(example[0]), *(list(line.values()) for line in example)]
    text = {"type": "string"}
    content = {
        "application/json": {"schema": {"anyOf": [wrapped, rows, row]}, "example": {name: example}},
        "application/x-ndjson": {"schema": text, "example": "\n".join(map(json.dumps, example))},
        "text/csv": {"schema": text, "example": "\n".join(",".join(map(str, c)) for c in cells)},
        **{kind: {"schema": {**text, "format": "binary"}} for kind in binary_types},
    }
    return {"requestBody": {"required": True, "content": content}}


OBSERVATIONS_BODY = _request_body(
    "observations",
    _OBSERVATION,
    [{"segment_id": "s1", "travel_time_s": 48.5}, {"segment_id": "s2", "travel_time_s": 31.0}],
)
FIXES_BODY = _request_body(
    "probes",
    _FIX,
    [
        {"vehicle_id": "bus-7", "timestamp": "2026-03-02T07:41:00Z", "lat": 55.001, "lon": 3.002},
        {"vehicle_id": "bus-7", "timestamp": "2026-03-02T07:41:15Z", "lat": 55.001, "lon": 3.004},
    ],
    "application/x-protobuf",  # GTFS-realtime VehiclePositions
)
