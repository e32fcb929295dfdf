"""Request bodies to rows. Clients often mislabel a body, so the content decides the format."""

import re

import numpy as np

from roadmirror.errors import InputError
from roadmirror.tables import records
from roadmirror.tables.decoding import marked_encoding, stray_bytes_as_western
from roadmirror.tables.delimited import delimited_rows
from roadmirror.tables.kinds import TableKind
from roadmirror.tables.options import ReadOptions, check_encoding
from roadmirror.tables.records import check_row_count
from roadmirror.tables.rows import ReadContext, Rows, quote

_TAKEN = re.compile(r"$|text/(?!html|xml)|application/.*(json|csv|excel|octet-stream|urlencoded)")
_JSON_LINES = re.compile("ndjson|json-?l")
_CHARSET = re.compile(r'charset="?([-\w.:]{1,40})', re.ASCII)
# What a body may hold for each row that is allowed, before it is refused unparsed.
_LINES_A_ROW, _CONTAINERS_A_ROW, _SLACK = 3, 8, 100


def body_rows(
    body: bytes, content_type: str, table_kind: TableKind, options: ReadOptions, max_rows: int
) -> Rows:
    """The rows of a body in CSV or one of the JSON forms."""
    content_type = content_type.lower().strip()
    if not _TAKEN.match(content_type):
        raise InputError(
            f"The content type {quote(content_type)} is not taken. Send JSON, JSON Lines or CSV "
            "as the body itself (with curl, --data-binary @FILE).",
            "unsupported_media_type",
        )
    context = ReadContext(table_kind, options, is_request=True)
    text = _as_utf8(body, content_type, options)
    if not text or text.isspace():
        raise InputError("The body is empty. Send JSON, JSON Lines or CSV.", "empty_body")
    if records.looks_like_json(text):
        return _json_rows(text, bool(_JSON_LINES.search(content_type)), context, max_rows)
    return _csv_rows(text, context, max_rows)


def check_container_count(text: bytes, max_rows: int) -> None:
    if len(text) > _CONTAINERS_A_ROW * max_rows:
        containers = text.count(b"{") + text.count(b"[")
        check_row_count((containers - _SLACK) // _CONTAINERS_A_ROW, max_rows)


def _as_utf8(body: bytes, content_type: str, options: ReadOptions) -> bytes:
    declared = _CHARSET.search(content_type)
    encoding = marked_encoding(body[:4]) or options.encoding or (declared and declared[1])
    if encoding and encoding != "utf-8":
        check_encoding(encoding)
        body = body.decode(encoding, "replace").lstrip("\ufeff").encode(errors="replace")
    elif not body.isascii():
        body = stray_bytes_as_western(body).lstrip("\ufeff").encode()
    return body.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in body else body


def _json_rows(text: bytes, is_lines: bool, context: ReadContext, max_rows: int) -> Rows:
    check_container_count(text, max_rows)
    if records.is_json_lines(text) or (is_lines and re.match(rb"\s*+\{[^\n]++\s++\S", text)):
        _check_line_count(text, max_rows)
        lines = [line for line in text.split(b"\n") if line.strip()]
        check_row_count(len(lines), max_rows)
        found = records.line_records(lines)
    else:
        found = records.document_records(text, context)
        check_row_count(len(found), max_rows)
    return records.record_rows(found, np.arange(len(found)), context, max_rows)


def _check_line_count(text: bytes, max_rows: int) -> None:
    check_row_count((text.count(b"\n") - _SLACK) // _LINES_A_ROW, max_rows)


def _csv_rows(text: bytes, context: ReadContext, max_rows: int) -> Rows:
    _check_line_count(text, max_rows)
    rows = next(delimited_rows([text.decode() + "\n"], context))
    if len(rows.cells) < 2:
        usual = [
            next(iter(context.table_kind.synonyms)),
            *(g[0] for g in context.table_kind.required),
        ]
        raise InputError(
            "The body is neither JSON nor CSV with a header such as "
            f"{','.join(dict.fromkeys(usual))}. "
            "With curl, send a file as --data-binary @FILE, since -d drops its line ends.",
            "bad_body",
        )
    check_row_count(len(rows), max_rows)
    return rows
