"""ISO 8601 times in bulk. Knowing their exact shape makes this several times faster."""

import re

import numpy as np
import polars as pl

from roadmirror.arrays import Floats

ISO_SHAPE = re.compile(
    r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d(?:(:\d\d)(\.\d{1,9})?)?(?P<offset>Z|[-+]\d\d:?\d\d)?", re.ASCII
)
_MANY = 10_000
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)


def read_iso(text: pl.Series, shape: re.Match[str]) -> Floats:
    """Milliseconds since 1970 of at least the cells that have a shape; NaN where unread."""
    between, seconds, fraction, offset = shape.groups("")
    many = len(text) > _MANY
    if not many and not text.has_nulls() and (found := _read_alike(text, offset)) is not None:
        return found
    pattern = f"%Y-%m-%d{between}%H:%M{':%S' * bool(seconds)}{'%.f' * bool(fraction)}"
    pattern += offset if offset in ("", "Z") else "%z"
    times = text.str.to_datetime(pattern, time_unit="ms", strict=False, cache=many)
    return times.cast(pl.Float64).to_numpy()


def _read_alike(text: pl.Series, offset: str) -> Floats | None:
    """The usual request, all in UTC or all naive, without the overhead of a Polars query."""
    joined = "\n".join(text.to_list()) + "\n"
    if offset not in ("", "Z", "+00:00") or joined.count("\n") != len(text):
        return None
    # NumPy would also take "today" or a date alone, so the few distinct shapes are checked first.
    cells = joined.split(f"{offset}\n")[:-1]
    shapes = map(ISO_SHAPE.fullmatch, set("\n".join(cells).translate(_DIGITS_AS_ZERO).split("\n")))
    if len(cells) != len(text) or not all(shape and not shape["offset"] for shape in shapes):
        return None
    try:
        return np.array(cells, "datetime64[ms]").astype(np.float64)
    except ValueError:  # a day or an hour that does not exist
        return None
