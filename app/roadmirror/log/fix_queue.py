"""GPS fixes that wait to be matched, and what the matcher carries over for each vehicle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from roadmirror.log.counters import Counters
from roadmirror.log.database import Session

FIX_SCHEMA = pl.Schema(
    {
        "time_ms": pl.Int64(),
        "vehicle": pl.Int64(),
        "lat": pl.Float64(),
        "lon": pl.Float64(),
        "heading_deg": pl.Float64(),
        "accuracy_m": pl.Float64(),
        "in_traffic": pl.Int64(),  # 1 or 0, since SQLite has no Booleans
        "own_time": pl.Int64(),
    }
)
TRACK_SCHEMA = pl.Schema({"vehicle": pl.Int64(), "due_ms": pl.Int64(), "data": pl.Binary()})

_LAST_VEHICLE = 2**63 - 1
# Reading and then deleting with this clause touches the same rows, since any fix that arrives in
# between gets a higher `last_fix`.
_FIXES = "FROM fixes WHERE (time_ms, vehicle) <= (?, ?) AND last_fix <= ?"
_VEHICLES_AT_ONCE = 500  # in one statement, whose parameters are limited


@dataclass(frozen=True, eq=False)
class Pending:
    """The fixes up to a time, with the tracks of their vehicles and those that are due."""

    until_ms: int
    last_fix: int
    fixes: pl.DataFrame
    tracks: Mapping[int, tuple[int, bytes]]  # by vehicle: when it is due, and the matcher's bytes
    until_vehicle: int = _LAST_VEHICLE  # the last vehicle included among the fixes at ``until_ms``
    is_last: bool = True  # False if the work was cut short and more is waiting


def append(session: Session, counters: Counters, fixes: pl.DataFrame) -> int:
    """Store fixes, one for each vehicle and time, and say how many were new."""
    rows = fixes.select(FIX_SCHEMA.names()).cast(FIX_SCHEMA)
    new = session.insert_new(
        "fixes", rows.with_columns(last_fix=pl.lit(counters.last_fix + 1, pl.Int64))
    )
    counters.last_fix += new
    counters.pending_fixes += new
    return new


def read_pending(session: Session, last_fix: int, now_ms: int, about: int) -> Pending | None:
    """Read the oldest work for the matcher, or return None if there is none.

    ``about`` is roughly the most fixes, and the most due tracks, that are read at once.
    """
    due = "SELECT due_ms FROM tracks WHERE due_ms <= ? ORDER BY due_ms LIMIT 1 OFFSET ?"
    cuts = [(due_ms, _LAST_VEHICLE) for (due_ms,) in session.run(due, now_ms, about)]
    fixes = session.run(
        f"SELECT {', '.join(FIX_SCHEMA)} {_FIXES} ORDER BY time_ms, vehicle LIMIT ?",
        *min(cuts, default=(now_ms, _LAST_VEHICLE)),
        *(last_fix, about + 1),
    )
    cuts += [(time_ms, vehicle) for time_ms, vehicle, *_ in fixes[about:]]
    until_ms, until_vehicle = min(cuts, default=(now_ms, _LAST_VEHICLE))
    # A track is not due while a fix of its time may still wait.
    due_ms = until_ms if until_vehicle == _LAST_VEHICLE else until_ms - 1
    select = "SELECT vehicle, due_ms, data FROM tracks"
    tracks = session.run(f"{select} WHERE due_ms <= ?", due_ms)
    tracks += _for_vehicles(session, select, list({fix[1] for fix in fixes}))
    if not fixes and not tracks:
        return None
    return Pending(
        until_ms,
        last_fix,
        _table(fixes, FIX_SCHEMA),
        {vehicle: (due_ms, data) for vehicle, due_ms, data in tracks},
        until_vehicle,
        is_last=not cuts,
    )


def _table(rows: Sequence[tuple[object, ...]], schema: pl.Schema) -> pl.DataFrame:
    """Make a frame of rows. They are transposed, as Polars takes columns three times as fast."""
    return pl.DataFrame(list(zip(*rows, strict=True)) or None, schema, orient="col")


def _for_vehicles(session: Session, sql: str, vehicles: list[int]) -> list[Any]:
    """Run a statement on the rows of those vehicles."""
    rows = []
    for first in range(0, len(vehicles), _VEHICLES_AT_ONCE):
        some = vehicles[first : first + _VEHICLES_AT_ONCE]
        rows += session.run(f"{sql} WHERE vehicle IN ({', '.join('?' * len(some))})", *some)
    return rows


def settle(
    session: Session,
    counters: Counters,
    done: Pending,
    changes: Mapping[int, tuple[int, bytes] | None],
) -> None:
    """Delete matched fixes, and replace their tracks. A change to None deletes the track."""
    _for_vehicles(session, "DELETE FROM tracks", list(done.tracks))
    session.run(f"DELETE {_FIXES}", done.until_ms, done.until_vehicle, done.last_fix)
    counters.pending_fixes -= done.fixes.height
    tracks = [(vehicle, *track) for vehicle, track in {**done.tracks, **changes}.items() if track]
    session.insert_new("tracks", _table(tracks, TRACK_SCHEMA))
