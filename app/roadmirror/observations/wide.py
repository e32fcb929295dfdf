"""Wide tables, with a row for each time and a column for each segment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadmirror.errors import InputError
from roadmirror.network.segments import Network
from roadmirror.tables.kinds import OBSERVATIONS, TIME_COLUMNS, Binding, Renames, TableKind
from roadmirror.tables.rows import Rows

_SEGMENT_MARK = "#"  # before a segment's id, to keep it apart from our own column names
_INDEX_HEADERS = ("", "index", "Unnamed: 0", "__index_level_0__")  # as pandas writes them


@dataclass(frozen=True, eq=False)
class LongOrWide(TableKind):
    """Observations, in a table that is wide if its headers are segments of the network."""

    network: Network

    @classmethod
    def of(cls, network: Network) -> "LongOrWide":
        return cls(OBSERVATIONS.name, OBSERVATIONS.synonyms, OBSERVATIONS.required, network)

    def bind(self, header: Sequence[str], renames: Renames) -> Binding:
        binding = super().bind(header, renames)
        if "segment_id" in binding or not (self.network.rows(list(header)) >= 0).any():
            return binding
        binding = {name: binding[name] for name in TIME_COLUMNS if name in binding}
        index = [place for place, cell in enumerate(header) if cell in _INDEX_HEADERS]
        if not binding and index:
            binding["timestamp"] = index[:1]
        taken = {*index, *(place for places in binding.values() for place in places)}
        for place, cell in enumerate(header):
            if place not in taken:
                binding.setdefault(_SEGMENT_MARK + cell, []).append(place)
        return binding

    def require(self, binding: Binding, header: Sequence[str]) -> None:
        is_wide = any(name.startswith(_SEGMENT_MARK) for name in binding)
        super().require(binding | {"segment_id": [], "speed": []} if is_wide else binding, header)


def lengthen(rows: Rows) -> Rows:
    """A row for each filled cell of a wide table. Other tables pass as they are."""
    names = [name for name in rows.cells if name.startswith(_SEGMENT_MARK)]
    if not names:
        return rows
    options = rows.context.options
    holds = options.wide or (options.speed_unit and f"speed_{options.speed_unit}")
    if not holds:
        raise InputError(
            "The table has a column for each segment. Say what its cells hold, as in "
            "--wide travel_time_s, --wide speed_kmh or --wide speed_mph.",
            "missing_unit",
        )
    if all(rows.cells[name].dtype.is_numeric() for name in names):
        values = pl.concat(rows.cells[name].cast(pl.Float64) for name in names).fill_nan(None)
    else:
        values = pl.concat(rows.text(name) for name in names)
    row, column = np.nonzero(values.is_not_null().to_numpy().reshape(len(names), -1).T)
    cells = {name: rows.cells[name].gather(row) for name in TIME_COLUMNS if name in rows.cells}
    cells["segment_id"] = pl.Series([name[1:] for name in names]).gather(column)
    cells[holds] = values.rechunk().gather(column * len(rows) + row)
    long = Rows(rows.context, cells, rows.index[row])
    long.reject(~rows.good[row], "bad_row", lambda _: "The row has more cells than the header.")
    return long
