"""JSON: a list of objects, bare or in an envelope; one object; JSON Lines."""

import itertools
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import orjson
import polars as pl

from roadmirror.arrays import Ints
from roadmirror.errors import InputError, TooLargeError
from roadmirror.tables.nesting import Record, flat_rows, is_nested
from roadmirror.tables.rows import MOST_OTHER_COLUMNS, ReadContext, Rows

MAX_DEPTH = 32
MAX_KEYS = 1000
_SHORT_BYTES = 4096
_ENVELOPES = ("observations", "probes", "fixes", "segments", "features", "data")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
_FIRST_LINES = re.compile(rb"\s*+([^\n]*+)\s++(\S)")


def looks_like_json(text: bytes) -> bool:
    """Whether the text starts as JSON does, or its second line does after a damaged first one."""
    return bool(re.match(rb'\s*+(?:\{|\[(?![A-Z][a-z])|[^\n]*+\s++\{")', text))


def is_json_lines(text: bytes) -> bool:
    """Whether each line is a row, rather than a part of one document."""
    start = _FIRST_LINES.match(text) if b"\n" in text.rstrip() else None
    if not start or start[1].startswith(b"["):
        return False
    first, second = start.groups()
    if isinstance(_load_line(first), dict):
        return True
    opens_a_list = b"[" in first.rpartition(b"]")[2]
    return second == b"{" and not opens_a_list and not first.rstrip().endswith(b":")


def load_document(text: bytes) -> Any:
    try:
        return _load(text)
    except TooLargeError:
        raise
    except ValueError as error:
        raise InputError(f"The JSON cannot be read: {error}.", "bad_json") from None


def document_records(text: bytes, context: ReadContext) -> list[Any]:
    document = load_document(text)
    match document:
        case {"crs": {"properties": {"name": str(name)}}}:
            context.crs = name
        case {"crs": {"type": "EPSG", "properties": {"code": code}}}:
            context.crs = f"EPSG:{code}"
    if isinstance(document, dict):
        envelope = next((name for name in _ENVELOPES if name in document), None)
        if envelope is None or (envelope == "data" and not isinstance(document["data"], list)):
            return [document]
        if envelope != "features" and _names_a_vehicle(document, context):
            return [document]
        document = document[envelope]
    if not isinstance(document, list | dict):
        raise InputError("The JSON must hold an object for each row, in a list.", "bad_json")
    return document if isinstance(document, list) else [document]


def _names_a_vehicle(envelope: Record, context: ReadContext) -> bool:
    """As in ``{"device_id": 7, "fixes": [...]}``. A bare ``id`` there is that of the batch."""
    names = [name for name in envelope if name != "id"]
    return "vehicle_id" in context.table_kind.bind(names, context.options.columns)


def line_records(lines: Iterable[bytes]) -> list[Any]:
    """A record for each line; None for a line that is not JSON."""
    return [_load_line(line) for line in lines]


def _load_line(line: bytes) -> Any:
    try:
        return _load(line)
    except ValueError:
        return None


def _load(text: bytes) -> Any:
    if _is_too_deep(text):
        raise TooLargeError(f"The JSON is nested more than {MAX_DEPTH} deep.", "too_deep")
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        # Python writes NaN and Infinity, which JSON forbids: they cost a row, not the table.
        return json.loads(text.decode(), strict=False, parse_int=_any_integer)


def _any_integer(digits: str) -> int | str:
    return int(digits) if len(digits) < 19 else digits


def _is_too_deep(text: bytes) -> bool:
    if len(text) < _SHORT_BYTES and text.count(b"[") + text.count(b"{") <= MAX_DEPTH:
        return False
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    outline = text.translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    marks = np.frombuffer(outline, np.uint8)
    in_string = np.logical_xor.accumulate(marks == ord('"'))
    return bool(np.cumsum(_STEP[marks] * ~in_string, dtype=np.int32).max(initial=0) > MAX_DEPTH)


def record_rows(
    records: list[Any], index: Ints, context: ReadContext, max_rows: int | None = None
) -> Rows:
    """Records as columns. Each record is taken alone, so they may differ in keys and types."""
    misfits = np.zeros(len(records), bool)
    if set(map(type, records)) - {dict}:
        misfits = np.array([not isinstance(record, dict) for record in records])
        records = [record if isinstance(record, dict) else {} for record in records]
    if is_nested(records):
        records, parent = _unnested(records, context, max_rows)
        misfits = misfits[parent]
        index = index if len(parent) == len(index) else index[0] + np.arange(len(parent))
    keys = set().union(*records)
    if context.is_request and len(keys) > MAX_KEYS:
        raise _too_many_keys()
    header = sorted(keys)
    binding = context.bind(header) if header else {}
    cells = {
        ours: _column(_values(records, [header[position] for position in positions]))
        for ours, positions in binding.items()
    }

    def other_cells() -> dict[str, pl.Series]:
        known = {header[position] for positions in binding.values() for position in positions}
        others = [name for name in header if name not in known][:MOST_OTHER_COLUMNS]
        return {name: _column(_values(records, [name])) for name in others}

    rows = Rows(context, cells, index, other_cells)
    rows.reject(misfits, "bad_row", lambda _: "The row is not a valid JSON object.")
    return rows


def _unnested(
    records: list[Record], context: ReadContext, max_rows: int | None
) -> tuple[list[Record], Ints]:
    """Flat rows, and the record that each came from."""
    table_kind, renames = context.table_kind, context.options.columns

    @cache
    def makes_a_row(name: str) -> bool:
        if context.is_request and makes_a_row.cache_info().currsize > MAX_KEYS:
            raise _too_many_keys()
        return not table_kind.bind([name], renames).keys().isdisjoint(table_kind.required[-1])

    rows, parent = [], []
    for number, record in enumerate(records):
        for row in flat_rows(record, makes_a_row):
            rows.append(row)
            parent.append(number)
            if max_rows is not None:
                check_row_count(len(rows), max_rows)
    return rows, np.array(parent)


def check_row_count(count: int, max_rows: int) -> None:
    if count > max_rows:
        raise TooLargeError(
            f"The body has more than {max_rows:,} rows. Send them in several requests.",
            "too_many_rows",
        )


def _too_many_keys() -> TooLargeError:
    return TooLargeError(f"The rows have more than {MAX_KEYS:,} different keys.", "too_many_keys")


def _values(records: list[dict[str, Any]], keys: list[str]) -> list[Any]:
    """Each record's value under the first of the keys that it has."""
    if len(keys) == 1:
        return list(map(dict.get, records, itertools.repeat(keys[0])))
    rank = {key: number for number, key in enumerate(keys)}
    return [
        record.get(min(filter(rank.__contains__, record), key=rank.__getitem__, default=keys[0]))
        for record in records
    ]


def _column(values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    with suppress(TypeError, ValueError, OverflowError):
        if kinds <= {str}:
            return pl.Series(values, dtype=pl.String)
        if kinds == {int}:
            return pl.Series(values, dtype=pl.Int64)
        if kinds <= {int, float}:
            return pl.Series(values, dtype=pl.Float64)
    return pl.Series([_as_text(value) for value in values], dtype=pl.String)


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    try:
        return orjson.dumps(value).decode()
    except orjson.JSONEncodeError:  # half of a surrogate pair
        return ascii(value)
