"""Delimited text: find the header and the separator, then let Polars split the rows."""

import itertools
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from roadmirror.arrays import Bools
from roadmirror.errors import InputError
from roadmirror.tables.rows import MOST_OTHER_COLUMNS, ReadContext, Rows
from roadmirror.tables.spreadsheet import unguard

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_REQUEST_HEADER_WITHIN_CHARS = 1 << 16
_SURE_COLUMNS = 3
_MOST_COLUMNS = 250_000
_HEADER_WITHIN_CELLS = 100_000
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
    wanted, start = set(columns.values()), 0
    for block in itertools.chain([first], blocks):
        table = _split(block, header, wanted)
        place = np.arange(start, start + table.height)
        start += table.height
        keep = place > header.row
        if all(table.null_count().row(0)):
            keep &= table.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
        if not keep.all():
            table, place = table.filter(keep), place[keep]
        cells = {ours: table[str(position)] for ours, position in columns.items()}
        index = np.arange(len(place)) if context.is_request else place
        rows = Rows(context, cells, index, partial(_other_cells, block, header, wanted, keep))
        if table["beyond"].null_count() < table.height:
            rows.reject(
                table["beyond"].is_not_null().to_numpy(),
                "bad_row",
                lambda _: (
                    "The row has more cells than the header. Quote cells that hold a separator."
                ),
            )
        yield rows


def _other_cells(block: str, header: _Header, known: set[int], keep: Bools) -> dict[str, pl.Series]:
    others = [place for place in range(len(header.names)) if place not in known]
    if not (others := others[:MOST_OTHER_COLUMNS]):
        return {}
    table = _split(block, header, set(others)).filter(keep)
    return {header.names[place]: table[str(place)] for place in others}


def _find_header(text: str, context: ReadContext) -> _Header:
    """The row that names the most of our columns; of equals, the first that is not a title."""
    ranked = []
    for separator in _SEPARATORS:
        candidates, cells_seen = [], 0
        records = itertools.islice(_records(text, separator), _HEADER_WITHIN_ROWS)
        for row, names in enumerate(records):
            cells_seen += len(names)
            while names and not names[-1]:
                names.pop()
            header = _Header(separator, row, names)
            known = context.table_kind.recognised(names, context.options.columns)
            if known >= _SURE_COLUMNS:
                return header
            candidates.append((known, sum(map(bool, names)), header))
            if cells_seen > _HEADER_WITHIN_CELLS:
                break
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
        if len(cells) > _MOST_COLUMNS:
            raise InputError(
                f"A row has more than {_MOST_COLUMNS:,} cells. Check the file's line ends.",
                "unknown_format",
            )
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
    quoted = '"(?:[^"]|"")*"'
    sound = rf'(?:(?:{quoted}|[^"{end}]*)[{end}])+'
    text = pl.Series("text", [block if block.endswith("\n") else block + "\n"])
    if text.str.contains(rf"\A{sound}\z").item():
        return block
    # Runs of sound cells, and between them single cells that are padded or hold a stray quote.
    parts = text.str.extract_all(rf"{sound}| *{quoted} *[{end}]|[^{end}]*[{end}]").explode()
    part = pl.first()
    cell, after = part.str.head(-1), part.str.tail(1)
    mended = (
        pl.when(part.str.contains(rf"\A{sound}\z"))
        .then(part)
        .when(part.str.contains(rf"\A *{quoted} *[{end}]\z"))
        .then(cell.str.strip_chars(" ") + after)
        .otherwise('"' + cell.str.replace_all('"', '""', literal=True) + '"' + after)
    )
    return str(parts.to_frame().select(mended.str.join("")).item())
