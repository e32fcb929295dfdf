"""The little that the log needs from a database. The rest of the package is plain SQL on top."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

import polars as pl


class Session(Protocol):
    """One connection, lent for a moment. Every failure is a ``StateError``."""

    @property
    def row_lock(self) -> str:
        """What to put after a SELECT so that other writers wait for this transaction."""

    def run(self, sql: str, *values: object) -> list[Any]:
        """Run one statement with ``?`` placeholders, and return its rows."""

    def insert_new(self, table: str, rows: pl.DataFrame) -> int:
        """Insert, in bulk, the rows whose keys the table lacks, and say how many they were."""


class Lease(Protocol):
    """The right to match fixes and publish snapshots, which one server holds at a time."""

    def write(self, *, durable: bool = True) -> AbstractContextManager[Session]:
        """A transaction that cannot commit once the lease is lost.

        One that is not ``durable`` need not wait for the disk. A power cut may undo it, as a whole,
        until the next durable one. That suits work which the leader would simply do again.
        """

    def renew(self) -> None:
        """Tell the lease that the leader makes progress. If shared, it runs out without this."""

    def end(self) -> None:
        """Let another server lead, if there can be one."""

    def reclaim(self, table: str) -> None:
        """Let new rows reuse the space of a table's deleted ones."""


class Database(Protocol):
    @property
    def shared(self) -> bool:
        """Whether other servers may use the same log."""

    @property
    def server_start(self) -> object:
        """Changes at a restart or failover of the database, which may have lost recent commits."""

    def read(self) -> AbstractContextManager[Session]:
        """A session that sees what is committed and never waits for a writer."""

    def freeze(self) -> AbstractContextManager[Session]:
        """A session that sees the log as it was at its first read, while writers go on."""

    def write(self, *, durable: bool = True) -> AbstractContextManager[Session]:
        """A transaction. If it is ``durable``, it is on disk when the block ends without error."""

    def lead(self) -> Lease | None:
        """Take or keep the lease if no other server holds it. Each tenure is a new object."""

    def close(self) -> None: ...
