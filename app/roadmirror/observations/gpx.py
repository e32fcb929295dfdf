"""GPX tracks as rows of fixes."""

import io
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from roadmirror.errors import InputError
from roadmirror.tables.decoding import marked_encoding
from roadmirror.tables.records import record_rows
from roadmirror.tables.rows import ReadContext, Rows


def gpx_rows(file: IO[bytes], context: ReadContext) -> Iterator[Rows]:
    """The points of each track. Names such as "Track 1" recur, so the file's name is in the id."""
    start = 0
    for number, points in enumerate(_tracks(file), start=1):
        records = [{"vehicle_id": f"{context.name}#{number}", **point} for point in points]
        yield record_rows(records, np.arange(start, start + len(records)), context)
        start += len(records)
    if not start:
        raise InputError("The XML holds no GPX track points (trkpt).", "empty_file")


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
