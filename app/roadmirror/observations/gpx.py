"""GPX tracks as rows of fixes."""

import io
import re
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from roadmirror.errors import InputError
from roadmirror.tables.bodies import check_row_count
from roadmirror.tables.decoding import marked_encoding
from roadmirror.tables.records import record_rows
from roadmirror.tables.rows import ReadContext, Rows

_TAGS_A_POINT = 20  # that a request may hold for each row that is allowed


def looks_like_xml(head: bytes) -> bool:
    text = head.decode(marked_encoding(head) or "utf-8", "replace")
    return bool(re.match(r"\ufeff?\s*<[?!g]", text))


def gpx_rows(file: IO[bytes], context: ReadContext) -> Iterator[Rows]:
    """The points of each track. Names such as "Track 1" recur, so the file's name is in the id."""
    start = 0
    for number, points in enumerate(_tracks(file), start=1):
        records = [{"vehicle_id": f"{context.name}#{number}", **point} for point in points]
        yield record_rows(records, np.arange(start, start + len(records)), context)
        start += len(records)
    if not start:
        raise InputError("The XML holds no GPX track points (trkpt).", "empty_file")


def posted_gpx_rows(body: bytes, context: ReadContext, max_rows: int) -> Rows:
    """A request has no name, so a track is known by its first point, also once it has grown."""
    if b"<!ENTITY" in body.replace(b"\0", b""):
        raise InputError("The GPX declares entities, which are not taken.", "bad_gpx")
    check_row_count(body.count(b"<") // _TAGS_A_POINT, max_rows)
    records = [
        {"vehicle_id": f"gpx {points[0]}", **point}
        for points in _tracks(io.BytesIO(body))
        for point in points
    ]
    if not records:
        raise InputError("The XML holds no GPX track points (trkpt).", "bad_gpx")
    check_row_count(len(records), max_rows)
    return record_rows(records, np.arange(len(records)), context)


def _text(file: IO[bytes]) -> IO[str]:
    """Only numbers and times are taken, so a name in some code page need not be decoded well."""
    encoding = marked_encoding(file.read(4)) or "utf-8"
    file.seek(0)
    return io.TextIOWrapper(file, encoding, errors="replace")


def _tracks(file: IO[bytes]) -> Iterator[list[dict[str, Any]]]:
    points = []
    try:
        for _, element in ElementTree.iterparse(_text(file)):
            tag = element.tag.rpartition("}")[2]
            if tag == "trkpt":
                points.append(
                    {
                        "timestamp_utc": element.findtext("{*}time"),
                        "lat": element.get("lat"),
                        "lon": element.get("lon"),
                        "heading_deg": element.findtext(".//{*}course"),
                    }
                )
                element.clear()
            elif tag == "trk":
                yield points
                points = []
                element.clear()
    except ElementTree.ParseError as error:
        raise InputError(f"The GPX cannot be read: {error}.", "bad_gpx") from None
