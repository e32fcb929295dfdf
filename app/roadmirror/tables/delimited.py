"""Delimited text: find the header and the separator, then let Polars split the rows."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from roadmirror.tables.rows import ReadContext, Rows
from roadmirror.tables.spreadsheet import unguard

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_REQUEST_HEADER_WITHIN_CHARS = 1 << 16
_SURE_COLUMNS = 3
_QUOTED = r'"(?:[^"]++|"")*+"'


class _Header(NamedTuple):
    separator: str
    row: int
    names: list[str]


def delimited_rows(blocks: Iterable[str], context: ReadContext) -> Iterator[Rows]:
    """The rows under the header, without the empty ones. A file's rows keep their places in it."""
    blocks = iter(blocks)
    first = next(blocks)
    header = _find_header(
        first[:_REQUEST_HEADER_WITHIN_CHARS] if context.is_request else first, context
    )
    context.point_is_decimal = header.separator == ","
    columns = context.choose(_clean_names(header.names))
    start = 0
    for block in itertools.chain([first], blocks):
        table = _split(block, header, set(columns.values()))
        place = np.arange(start, start + table.height)
        start += table.height
        keep = place > header.row
        if all(table.null_count().row(0)):
            keep &= table.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
        if not keep.all():
            table, place = table.filter(keep), place[keep]
        cells = {ours: table[str(position)] for ours, position in columns.items()}
        rows = Rows(context, cells, np.arange(len(place)) if context.is_request else place)
        if table["beyond"].null_count() < table.height:
            rows.reject(
                table["beyond"].is_not_null().to_numpy(),
                "bad_row",
                lambda _: (
                    "The row has more cells than the header. Quote cells that hold a separator."
                ),
            )
        yield rows


def _find_header(text: str, context: ReadContext) -> _Header:
    """The row that names the most of our columns; of equals, the first that is not a title."""
    ranked = []
    for separator in _SEPARATORS:
        candidates = []
        records = itertools.islice(_records(text, separator), _HEADER_WITHIN_ROWS)
        for row, names in enumerate(records):
            while names and not names[-1]:
                names.pop()
            header = _Header(separator, row, names)
            known = context.layout.recognised(names, context.options.columns)
            if known >= _SURE_COLUMNS:
                return header
            candidates.append((known, sum(map(bool, names)), header))
        widest = max(width for _, width, _ in candidates)
        ranked += [
            ((known > 1, 2 * width > max(widest, 2), known, -header.row, width), header)
            for known, width, header in candidates
        ]
    return max(ranked, key=lambda candidate: candidate[0])[1]


def _records(text: str, separator: str) -> Iterator[list[str]]:
    end = f"[{separator}\n]"
    cells = []
    for found in re.finditer(rf"(?: *+({_QUOTED}) *+|([^{separator}\n]*+))({end}|\Z)", text):
        quoted, plain, after = found.groups()
        cells.append((quoted[1:-1].replace('""', '"') if quoted else plain).strip())
        if after != separator:
            yield cells
            cells = []


def _clean_names(names: list[str]) -> list[str]:
    if not any(name.startswith(("'", "=")) for name in names):
        return names
    return pl.DataFrame({"name": names}).select(unguard(pl.first())).to_series().to_list()


def _split(block: str, header: _Header, positions: set[int]) -> pl.DataFrame:
    """The wanted cells as trimmed text, named by position, and the first cell beyond the header."""
    separator, width = header.separator, len(header.names)
    if '"' in block:
        block = _mend_quotes(block, separator)
    names = separator.join([*map(str, range(width)), "beyond"])
    table = pl.read_csv(
        f"{names}\n{block}".encode(),
        separator=separator,
        columns=[*sorted(positions), width],
        infer_schema=False,
        truncate_ragged_lines=True,
    )
    if block.isascii() and not any(sign in block for sign in set(" \t\"'\0") - {separator}):
        return table
    cells = pl.all().str.strip_chars(" \t\n\0\xa0\u3000\ufeff")
    if "'" in block or '="' in block:
        cells = unguard(cells)
    return table.select(cells.replace("", None))


def _mend_quotes(block: str, separator: str) -> str:
    """Make a stray quote part of its own cell, so that it cannot swallow the rows after it."""
    end = f"{separator}\n"
    well_formed = rf'\A(?:(?:"(?:[^"]|"")*"|[^"{end}]*)[{end}])*\z'
    if pl.Series([block]).str.contains(well_formed).item():
        return block
    return re.sub(
        rf'(?<![^{end}])(?: *+({_QUOTED}) *+(?=[{end}])|[^"{end}]*+"[^{end}]*+)',
        lambda cell: cell[1] or '"' + cell[0].replace('"', '""') + '"',
        block,
    )
