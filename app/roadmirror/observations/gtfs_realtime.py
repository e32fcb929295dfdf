"""A GTFS-realtime VehiclePositions feed as rows of fixes."""

import re
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError
from google.transit.gtfs_realtime_pb2 import FeedMessage

from roadmirror.errors import InputError
from roadmirror.tables.bodies import check_row_count
from roadmirror.tables.records import record_rows
from roadmirror.tables.rows import ReadContext, Rows


def looks_like_feed(head: bytes) -> bool:
    """A feed starts with its header, and that with a short version string such as ``2.0``."""
    return bool(re.match(rb"\n.{1,2}\n[\x01-\x08][0-9]", head, re.DOTALL))


def feed_rows(data: bytes, context: ReadContext, max_rows: int | None = None) -> Rows:
    """A row for each vehicle, indexed by its entity. Trip updates and alerts are passed over."""
    try:
        feed = FeedMessage.FromString(data)
    except (DecodeError, UnicodeError):
        feed = FeedMessage()
    if not feed.HasField("header"):
        raise InputError("This is not a whole GTFS-realtime feed.", "bad_feed")
    if max_rows is not None:
        check_row_count(len(feed.entity), max_rows)
    records = {
        place: _record(entity, feed.header.timestamp)
        for place, entity in enumerate(feed.entity)
        if entity.HasField("vehicle") and not entity.is_deleted
    }
    if feed.entity and not any(entity.HasField("vehicle") for entity in feed.entity):
        raise InputError("The feed holds no vehicles. Use the VehiclePositions feed.", "bad_feed")
    return record_rows(list(records.values()), np.array(list(records), np.int64), context)


def _record(entity: Any, feed_time_s: int) -> dict[str, Any]:
    report = entity.vehicle
    position = report.position
    name = report.vehicle.id or report.vehicle.label or report.trip.trip_id or entity.id
    return {
        # Protobuf hands over bytes where a string is not valid UTF-8.
        "vehicle_id": name.decode(errors="replace") if isinstance(name, bytes) else name,
        "timestamp": report.timestamp or feed_time_s or None,
        "own_time": int(report.timestamp > 0),
        "lat": position.latitude if position.HasField("latitude") else None,
        "lon": position.longitude if position.HasField("longitude") else None,
        "heading_deg": position.bearing if position.HasField("bearing") else None,
    }
