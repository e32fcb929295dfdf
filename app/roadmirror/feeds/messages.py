"""From a feed's messages to tables, such as a client would post."""

import re
import zlib
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

import orjson

from roadmirror.errors import InputError, TooLargeError
from roadmirror.feeds import trackers
from roadmirror.feeds.feed_source import Message
from roadmirror.feeds.trackers import Row
from roadmirror.tables.kinds import FIXES, MEASURES, OBSERVATIONS, TIME_COLUMNS

Kind: TypeAlias = Literal["fixes", "observations"]

_HEAD_BYTES = 8_192  # a row fits in this, and so do the names of a table's columns
_GZIP_MAGIC = b"\x1f\x8b"


class Table(NamedTuple):
    kind: Kind
    body: bytes
    content_type: str
    messages: int = 1  # that it was made of


class Unpacked(NamedTuple):
    tables: list[Table]
    refused: list[str]  # a code for each message that cannot be used


def unpack(messages: Iterable[Message], max_bytes: int) -> Unpacked:
    """Brokers carry a row a message. Such rows are joined, to be checked and stored at once.

    Only rows with the same columns are joined, so that no sender spoils another's.
    """
    tables, refused = [], []
    rows: dict[tuple[str, ...], list[Row]] = {}
    for message in messages:
        try:
            body = _inflated(message.body, max_bytes)
            if (found := _rows(body, message)) is None:
                tables.append(Table(_kind(_column_names(body)), body, _charset(message)))
            for row in found or ():
                rows.setdefault(tuple(row), []).append(row)
        except InputError as error:
            refused.append(error.code)
    for names, alike in rows.items():
        tables.append(Table(_kind(names), orjson.dumps(alike), "application/json", len(alike)))
    return Unpacked(tables, refused)


def _inflated(body: bytes, max_bytes: int) -> bytes:
    if body.startswith(_GZIP_MAGIC):
        inflater = zlib.decompressobj(wbits=31)
        try:
            body = inflater.decompress(body, max_bytes + 1)
        except zlib.error:
            body = b""
        if not inflater.eof and len(body) <= max_bytes:
            raise InputError("The message is not sound gzip.", "bad_compression")
    if len(body) > max_bytes:
        raise TooLargeError(f"The message is over {max_bytes:,} bytes.")
    return body


def _charset(message: Message) -> str:
    """Web servers label files by their names, so of the type only the character set is kept."""
    charset = re.search(r"charset=\S+", message.content_type, re.IGNORECASE)
    return f"text/plain; {charset[0]}" if charset else ""


def _rows(body: bytes, message: Message) -> list[Row] | None:
    """The rows of a message that is one small JSON object. None for any other message."""
    try:
        document = orjson.loads(body) if len(body) <= _HEAD_BYTES else None
    except orjson.JSONDecodeError:
        return None
    if not isinstance(document, dict):
        return None
    if trackers.is_owntracks(document):
        rows = trackers.owntracks_fixes(document, message.sender)
    elif trackers.is_traccar(document):
        rows = trackers.traccar_fixes(document)
    else:
        rows = [document]
    if any(isinstance(value, dict | list) for row in rows for value in row.values()):
        return None
    return [_completed(row, message) for row in rows]


def _completed(row: Row, message: Message) -> Row:
    """The row, with what the broker knows where the sender left it out."""
    columns = _our_columns(tuple(row))
    if "lat" in columns and "vehicle_id" not in columns:
        row = row | {"vehicle_id": message.sender}
    if columns.isdisjoint(TIME_COLUMNS):
        if message.retained:
            raise InputError("A retained message needs a timestamp.", "missing_time")
        if message.time_ms is not None:
            row = row | {"timestamp": message.time_ms}
    return row


def _column_names(body: bytes) -> tuple[str, ...]:
    """The keys of JSON at any depth, or else the header of a CSV table."""
    head = body[:_HEAD_BYTES].replace(b"\0", b"").decode(errors="replace")
    keys = re.findall(r'"([^"]{1,80})"\s*:', head)
    return tuple(dict.fromkeys(keys or re.split(r"[,;|\t]", head.lstrip().partition("\n")[0])))


def _kind(names: tuple[str, ...]) -> Kind:
    """A fix may come with a speed, and an observation with its sensor's position."""
    columns = _our_columns(names)
    measures = columns & {*MEASURES, "travel_time", "speed"}
    timed = any(measure.startswith("travel_time") for measure in measures)
    placed = "lat" in columns and not timed and "segment_id" not in names
    return "observations" if "segment_id" in columns and measures and not placed else "fixes"


@lru_cache(maxsize=256)
def _our_columns(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(FIXES.bind(names, ())) | frozenset(OBSERVATIONS.bind(names, ()))
