"""Numbers as people write them: with either decimal mark, and with thousands set apart."""

from typing import NamedTuple

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats
from roadmirror.tables.rows import ReadContext, Rows

BLANKS = ["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"]
_MARKS = {"point": (r"\.", ","), "comma": (",", ".")}  # the decimal mark, the thousands mark
_SURELY_DECIMAL = r"^-?[0-9]+[.,](?:[0-9]{1,2}|[0-9]{4,})$"


class Numbers(NamedTuple):
    values: Floats  # NaN where the cell holds no finite number
    garbled: Bools  # the cell is neither a finite number nor a way to say "none"


def read_numbers(rows: Rows, name: str, ceiling: float) -> Numbers:
    """Read a column, and reject the rows where ``1.234`` or ``1,234`` could mean either.

    The column's other cells usually show which mark is the decimal one. So does a cell that would
    pass ``ceiling``, the most that is plausible, if its mark set thousands apart.
    """
    column = rows.cells.get(name)
    if column is None:
        return Numbers(np.full(len(rows), np.nan), np.zeros(len(rows), bool))
    if column.dtype.is_numeric():
        return _finite(_floats(column), np.zeros(len(rows), bool))
    text = rows.text(name)
    plain = _read_plain(rows.context, name, text)
    if plain is not None and plain.null_count() == text.null_count():
        return _finite(plain.to_numpy(), np.zeros(len(rows), bool))
    text = text.str.normalize("NFKC").str.strip_chars().str.replace("−", "-", literal=True)
    values = _read_local(rows, name, text, ceiling)
    blank = text.str.to_lowercase().is_in(BLANKS).fill_null(True).to_numpy()
    return _finite(values, np.isnan(values) & ~blank)


def _floats(column: pl.Series) -> Floats:
    return (column if column.dtype == pl.Float64 else column.cast(pl.Float64)).to_numpy()


def _finite(values: Floats, garbled: Bools) -> Numbers:
    infinite = np.isinf(values)
    if not infinite.any():
        return Numbers(values, garbled)
    return Numbers(np.where(infinite, np.nan, values), garbled | infinite)


def _read_plain(context: ReadContext, name: str, text: pl.Series) -> pl.Series | None:
    """The quick way, for a column whose decimal mark is beyond doubt and is its only mark."""
    stated = context.options.decimal
    if context.point_is_decimal and stated != "comma":
        return text.cast(pl.Float64, strict=False)
    used = {mark for mark, (sign, _) in _MARKS.items() if text.str.contains(sign).any()}
    seen = context.decimal_marks.setdefault(name, set())
    if len(used) == 1 and text.str.contains(_SURELY_DECIMAL).any():
        seen |= used
    known = {stated} if stated else seen
    if used and not (len(used) == 1 and used == known):
        return None
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _read_local(rows: Rows, name: str, text: pl.Series, ceiling: float) -> Floats:
    context = rows.context
    if context.options.decimal:
        return _read_with(text, context.options.decimal)
    point, comma = _read_with(text, "point"), _read_with(text, "comma")
    if context.point_is_decimal:
        comma = np.where(np.abs(point) < np.abs(comma), np.nan, comma)
    unclear = np.isfinite(point) & np.isfinite(comma) & (point != comma)
    seen = context.decimal_marks.setdefault(name, set())
    for mark, this, other in (("point", point, comma), ("comma", comma, point)):
        only_this = np.isfinite(this) & np.isnan(other)
        too_much = unclear & (np.abs(other) > np.maximum(ceiling, np.abs(this)))
        if (only_this | too_much).any():
            seen.add(mark)
    if len(seen) != 1:
        rows.reject(
            unclear,
            "ambiguous_number",
            lambda row: (
                f"{rows.show(name, row)} is {point[row]:g} with a decimal point and "
                f"{comma[row]:g} with a decimal comma. Give --decimal point or --decimal comma."
            ),
        )
    first, second = (comma, point) if seen == {"comma"} else (point, comma)
    return np.where(np.isnan(first), second, first)


def _read_with(text: pl.Series, mark: str) -> Floats:
    decimal, thousands = _MARKS[mark]
    apart = f"[{thousands} '’]"
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{apart}[0-9]{{3}})+|[0-9]*)"
    cell = pl.first()
    fits = cell.str.contains(rf"^[-+]?{whole}(?:{decimal}[0-9]*)?(?:[eE][-+]?[0-9]+)?$")
    plain = cell.str.replace_all(apart, "").str.replace(",", ".", literal=True)
    number = pl.when(fits).then(plain.cast(pl.Float64, strict=False))
    return text.to_frame().select(number).to_series().to_numpy()
