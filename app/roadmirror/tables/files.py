"""Files to checked rows, a bounded chunk at a time. The content decides the format."""

import io
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, TypeAlias, TypeVar

import numpy as np
import polars as pl
import polars.selectors as cs

from roadmirror.errors import InputError
from roadmirror.tables import records
from roadmirror.tables.decoding import text_blocks
from roadmirror.tables.delimited import delimited_rows
from roadmirror.tables.kinds import NETWORK, TableKind
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.rows import ReadContext, Rows
from roadmirror.tables.sources import ending, find_sources, naming_faults

Checked = TypeVar("Checked")
RowReader: TypeAlias = Callable[[IO[bytes], ReadContext], Iterator[Rows]]

PARQUET_CHUNK_CELLS = 4_000_000
# The faults for which a file that was found in a folder is passed over.
_OTHER_FILE = {"missing_column", "empty_file"}
_DAMAGED_FILE = {
    *("bad_encoding", "bad_feed", "bad_gpx", "bad_json", "too_deep"),
    *("unknown_format", "unreadable_file", "missing_extra", "duplicate_column"),
}
_UNREADABLE = {
    **dict.fromkeys(
        (b"\xd0\xcf\x11\xe0", b"SQLite format", b"\0\0\x27\x0a"),
        "A workbook, GeoPackage or shapefile must be a file of its own. Unpack this first.",
    ),
    **dict.fromkeys(
        (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"PK\3\4"),
        "Only gzip and a single ZIP are unpacked. Unpack this first.",
    ),
}


def table_rows(file: IO[bytes], context: ReadContext) -> Iterator[Rows]:
    """The rows of a file in CSV, Parquet or one of the JSON forms."""
    head = file.read(256)
    file.seek(0)
    if b"OSMHeader" in head[:20] or b"<osm " in head:
        raise InputError(
            "This is an OpenStreetMap extract. Make a network of it with `roadmirror network`.",
            "unknown_format",
        )
    for signature, remedy in _UNREADABLE.items():
        if head.startswith(signature):
            raise InputError(remedy, "unknown_format")
    return _parquet_rows(file, context) if head.startswith(b"PAR1") else _text_rows(file, context)


def read_files(
    paths: Iterable[Path],
    table_kind: TableKind,
    options: ReadOptions,
    report: ReadReport,
    check: Callable[[Rows], Checked],
    read_rows: RowReader = table_rows,
    window: range | None = None,
) -> Iterator[Checked]:
    """What ``check`` makes of each chunk. It is an error if there are rows and none is usable.

    ``window`` reads only those rows of a Parquet file, and leaves that error to the caller.
    """
    paths = list(paths)
    own = ReadReport()
    skipped = []
    found_table = False
    for source in find_sources(paths, report.warn):
        context = ReadContext(table_kind, options, source.name, report, window=window)
        rows_before = own.rows_read
        try:
            with naming_faults(source.name), source.open() as file:
                for rows in read_rows(file, context):
                    checked = check(rows)
                    rows.account(report)
                    rows.account(own)
                    yield checked
            found_table = True
            if own.rows_read == rows_before and window is None:
                context.warn("the table has no rows.")
        except InputError as error:
            is_partly_read = own.rows_read > rows_before
            # A network with a part missing would be wrong, and other tables are only shorter.
            is_dispensable = table_kind is not NETWORK and error.code in _DAMAGED_FILE
            is_other_file = error.code in _OTHER_FILE and not is_partly_read
            if not (source.is_listed and (is_other_file or is_dispensable)):
                raise
            found_table |= is_partly_read
            skipped.append(str(error))
            report.warn(f"Skipped {'the rest of ' * is_partly_read}{error}")
    if paths and not found_table:
        lines = [f"{', '.join(map(str, paths))} holds no table of {table_kind.name}.", *skipped[:3]]
        raise InputError("\n".join(lines), "no_table")
    if window is None:
        own.require_usable_rows(paths)


def _parquet_rows(file: IO[bytes], context: ReadContext) -> Iterator[Rows]:
    on_disk = isinstance(file, io.BufferedReader)
    data = file if on_disk else io.BytesIO(file.read())
    table = pl.scan_parquet(data)
    context.crs = _declared_crs(pl.read_parquet_metadata(data).get("geo"))
    schema = table.collect_schema()
    columns, kinds = context.choose(schema.names()), schema.dtypes()
    wanted = table.select(
        _plain(cs.by_index(place), kinds[place]).alias(ours) for ours, place in columns.items()
    )
    wanted = wanted.with_columns(
        (cs.categorical() | cs.enum() | cs.boolean() | cs.by_dtype(pl.Null)).cast(pl.String),
        cs.duration().dt.total_microseconds() / 1e6,
    )
    step = max(PARQUET_CHUNK_CELLS // len(columns), 1)
    window = range(table.select(pl.len()).collect().item())
    if context.window is not None:
        window = window[context.window.start : context.window.stop]
    for start in window[::step]:
        chunk = wanted.slice(start, min(step, window.stop - start)).collect()
        yield Rows(context, chunk.to_dict(), np.arange(start, start + chunk.height))


def _declared_crs(geo: str | None) -> str | None:
    """That of a GeoParquet file's main geometry."""
    try:
        described = json.loads(geo or "")
        crs = described["columns"][described["primary_column"]]["crs"]
    except (ValueError, KeyError, TypeError):
        return None
    return crs if isinstance(crs, str | None) else json.dumps(crs)


def _plain(column: pl.Expr, kind: pl.DataType) -> pl.Expr:
    """A column without its Arrow extension type."""
    return column.ext.storage() if isinstance(kind, pl.BaseExtension) else column


def _text_rows(file: IO[bytes], context: ReadContext) -> Iterator[Rows]:
    blocks = text_blocks(file, context)
    first = next(blocks, "")
    if not first.strip():
        raise InputError("The file is empty.", "empty_file")
    head = first.encode()
    blocks = itertools.chain([first], blocks)
    named_json = "json" in ending(Path(context.name)) and b"{" in head
    if not (named_json or records.looks_like_json(head)):
        yield from delimited_rows(blocks, context)
    elif records.is_json_lines(head):
        yield from _json_lines_rows(blocks, context)
    else:
        found = records.document_records("".join(blocks).encode(), context)
        yield records.record_rows(found, np.arange(len(found)), context)


def _json_lines_rows(blocks: Iterable[str], context: ReadContext) -> Iterator[Rows]:
    start = 0
    for block in blocks:
        lines = block.encode().splitlines()
        filled = [number for number, line in enumerate(lines) if line.strip()]
        found = records.line_records(lines[number] for number in filled)
        yield records.record_rows(found, start + np.array(filled, np.int64), context)
        start += len(lines)
