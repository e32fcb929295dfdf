"""Copying a log: for a backup, to restore one, or to move between SQLite and PostgreSQL."""

from collections.abc import Iterator
from contextlib import closing

import polars as pl

from roadmirror.errors import StateError
from roadmirror.log import schema
from roadmirror.log.address import open_database
from roadmirror.log.closure_table import CLOSURE_SCHEMA
from roadmirror.log.counters import Counters, select_counters, transaction
from roadmirror.log.database import Session
from roadmirror.log.fix_queue import FIX_SCHEMA, TRACK_SCHEMA
from roadmirror.log.networks import NETWORK_SCHEMA

_BATCH_SCHEMA = pl.Schema(
    {
        "last_row": pl.Int64(),
        "newest_ms": pl.Int64(),
        "running_ms": pl.Int64(),
        "checksum": pl.Int64(),
        "segment_ids": pl.Binary(),
        "readings": pl.Binary(),
        "network": pl.Int64(),
    }
)
# For each table: its columns, how many of the first make its key, and the rows in a page.
# The cache is left behind, since the first cycle rebuilds it.
_TABLES = {
    "batches": (_BATCH_SCHEMA, 1, 200),
    "networks": (NETWORK_SCHEMA, 1, 1),
    "fixes": (pl.Schema([*FIX_SCHEMA.items(), ("last_fix", pl.Int64())]), 2, 20_000),
    "tracks": (TRACK_SCHEMA, 1, 5_000),
    "closures": (CLOSURE_SCHEMA, 1, 200),
}


def copy_log(source: str, target: str) -> Counters:
    """Copy the log as it is at one moment into an empty state, wholly or not at all."""
    with (
        closing(open_database(source, read_only=True)) as origin,
        closing(open_database(target)) as destination,
        origin.freeze() as reading,
    ):
        lease = destination.lead()
        if lease is None:
            raise StateError("A server is using the target. Stop it first.", "state_in_use")
        with transaction(lease) as (writing, counters):
            if counters.last_row or counters.last_fix or writing.run("SELECT 1 FROM closures"):
                raise StateError(
                    "The target already holds a log. Choose a new folder or an empty database.",
                    "state_not_empty",
                )
            vars(counters).update(vars(select_counters(reading)))
            writing.run("UPDATE secret SET vehicle_key = ?", schema.vehicle_key(reading))
            writing.run("DELETE FROM checkpoint")
            writing.run("DELETE FROM announcement")
            writing.run("DELETE FROM networks")
            for table in _TABLES:
                for page in _pages(reading, table):
                    writing.insert_new(table, page)
        return counters


def _pages(session: Session, table: str) -> Iterator[pl.DataFrame]:
    columns, key_width, page_rows = _TABLES[table]
    if schema.version(session) == 1:  # A source is not migrated.
        if table not in ("batches", "fixes", "tracks"):
            return
        added = ("in_traffic", "own_time", "network")
        columns = pl.Schema({name: columns[name] for name in columns if name not in added})
    key, marks = ", ".join(columns.names()[:key_width]), ", ".join("?" * key_width)
    select = f"SELECT {', '.join(columns)} FROM {table}"
    order = f"ORDER BY {key} LIMIT {page_rows}"
    rows = session.run(f"{select} {order}")
    while rows:
        yield pl.DataFrame(rows, columns, orient="row")
        rows = session.run(f"{select} WHERE ({key}) > ({marks}) {order}", *rows[-1][:key_width])
