"""Observations that passed their checks, as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.network.segments import Network


@dataclass(frozen=True, eq=False)
class Observations:
    """Travel times on the segments of one network. Rows equal in every column are repeats."""

    segment: Ints  # int32: the row in the network
    time_ms: Ints  # int64: since 1970, UTC
    travel_time_s: Floats  # float32: finite and positive
    count: Ints  # int32: vehicles averaged, at least 1
    vehicle: Ints  # int64: a keyed hash of the vehicle's id, 0 for none

    @classmethod
    def of(
        cls,
        segment: ArrayLike,
        time_ms: ArrayLike,
        travel_time_s: ArrayLike,
        count: ArrayLike = 1,
        vehicle: ArrayLike = 0,
    ) -> "Observations":
        """Give each column its type, and repeat a single value for every row."""
        shape = np.shape(segment)

        def column(values: ArrayLike, kind: type) -> np.ndarray:
            return np.broadcast_to(values, shape).astype(kind)

        return cls(
            column(segment, np.int32),
            column(time_ms, np.int64),
            column(travel_time_s, np.float32),
            column(count, np.int32),
            column(vehicle, np.int64),
        )

    @classmethod
    def concat(cls, parts: Sequence["Observations"]) -> "Observations":
        if not parts:
            return cls.of([], [], [])
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def table(self, network: Network) -> pl.DataFrame:
        """The three columns that every table of observations has."""
        return pl.DataFrame(
            {
                "segment_id": network.ids.gather(self.segment),
                "timestamp": pl.Series(self.time_ms).cast(pl.Datetime("ms", "UTC")),
                "travel_time_s": self.travel_time_s,
            }
        )

    def __len__(self) -> int:
        return len(self.segment)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Observations":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            if rows.all() and len(rows) == len(self):
                return self
            rows = np.flatnonzero(rows)  # A mask would be searched again for each column.
        return Observations(*(getattr(self, f.name)[rows] for f in fields(self)))
