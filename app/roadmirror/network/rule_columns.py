"""A network table's optional columns on the rules of the road."""

import numpy as np
import orjson
import polars as pl
import shapely

from roadmirror.tables.flags import read_flags
from roadmirror.tables.numbers import read_numbers
from roadmirror.tables.rows import Rows


def read_rules(rows: Rows) -> dict[str, pl.Series]:
    return {
        "surface": rows.trimmed("surface"),
        "preference": _preference(rows),
        "blocked": _blocked(rows),
        "forbidden_next": _forbidden_next(rows),
        "bus_roads": _bus_roads(rows),
    }


def _preference(rows: Rows) -> pl.Series:
    """Other tables have columns of this name and the next too, so a misfit is only a warning."""
    share, garbled = read_numbers(rows, "preference", ceiling=1)
    if (garbled | (share <= 0) | (share > 1)).any():
        rows.context.warn("preference was not used, since its values must be above 0 and up to 1.")
        share = np.full(len(rows), np.nan)
    return pl.Series(share, nan_to_null=True)


def _blocked(rows: Rows) -> pl.Series:
    flags = read_flags(rows, "blocked")
    if flags.garbled.any():
        example = rows.show("blocked", int(flags.garbled.argmax()))
        rows.context.warn(f"values such as {example} were not used. Write true or false.")
    return pl.Series(flags.yes).set(pl.Series(~(flags.yes | flags.no)), None)


def _forbidden_next(rows: Rows) -> pl.Series:
    text = rows.trimmed("forbidden_next")
    garbled = np.zeros(len(rows), bool)
    for row in text.is_not_null().arg_true():
        garbled[row] = not _lists_of_ids(text[row])
    rows.reject(
        garbled,
        "bad_forbidden_next",
        lambda row: (
            f"{rows.show('forbidden_next', row)} is not a JSON list of lists of ids. "
            'Write it as [["a"], ["b", "c"]].'
        ),
    )
    return text


def _lists_of_ids(text: str) -> bool:
    try:
        paths = orjson.loads(text)
    except orjson.JSONDecodeError:
        return False
    return isinstance(paths, list) and all(
        isinstance(path, list) and path and all(isinstance(name, str) for name in path)
        for path in paths
    )


def _bus_roads(rows: Rows) -> pl.Series:
    text = rows.trimmed("bus_roads")
    lines = shapely.from_wkt(text.to_numpy(), on_invalid="ignore")
    in_degrees = (np.abs(shapely.bounds(lines)) <= (180, 90, 180, 90)).all(axis=1)
    rows.reject(
        text.is_not_null().to_numpy() & ~(in_degrees & (shapely.get_dimensions(lines) == 1)),
        "bad_geometry",
        lambda row: f"{rows.show('bus_roads', row)} is not WKT of lines in WGS 84 degrees.",
    )
    return text
