"""Adding to the log. Lateness and repeats are judged inside the transaction that stores the rest.

The leader moves the late line under the same lock, and only then reads the log. So whatever is
acknowledged is used, and two servers that are sent the same row store it once.
"""

import os
import threading
from typing import NamedTuple

import polars as pl

from roadmirror.arrays import Bools
from roadmirror.errors import StateError
from roadmirror.log import batches, fixes
from roadmirror.log.batches import BEGINNING_MS, Batch
from roadmirror.log.database import Database, Session
from roadmirror.log.group import GroupCommit
from roadmirror.log.head import Head, select_head, transaction
from roadmirror.log.repeats import RepeatIndex

_MAX_WAITING_ROWS = 1_000_000
_PROBE_BYTES = 1 << 20


class Stored(NamedTuple):
    """What became of some rows. Those that are neither new nor late were repeats."""

    new: int
    late: Bools
    open_from_ms: int


class Writer:
    def __init__(self, database: Database, max_open: int, max_pending_fixes: int) -> None:
        self._database = database
        self._max_open = max_open
        self._max_pending_fixes = max_pending_fixes
        self._group = GroupCommit(self._commit, _MAX_WAITING_ROWS)
        self._index_lock = threading.Lock()
        self._index = RepeatIndex()
        self._indexed_row = 0
        self._indexed_from_ms = BEGINNING_MS

    def store(self, rows: Batch | pl.DataFrame) -> Stored:
        """Store observations or fixes, and return once they are on disk."""
        outcome = self._group.submit(rows, len(rows))
        if isinstance(outcome, StateError):
            raise outcome
        return outcome

    def catch_up(self) -> None:
        """Learn what others have logged, so that little is left to do while holding the head."""
        with self._index_lock, self._database.read() as session:
            self._index_up_to(session, select_head(session))

    def probe(self) -> None:
        """Raise unless the log takes writes again. Needed where no client dares to try."""
        with self._database.write() as session:
            session.run("INSERT INTO padding VALUES (?)", os.urandom(_PROBE_BYTES))
        with self._database.write() as session:
            session.run("DELETE FROM padding")

    def _index_up_to(self, session: Session, head: Head) -> None:
        if head.open_from_ms < self._indexed_from_ms or head.last_row < self._indexed_row:
            self._index, self._indexed_row = RepeatIndex(), 0  # the clock or the log went back
        self._indexed_from_ms = head.open_from_ms
        self._index.forget_before(head.open_from_ms)
        while self._indexed_row < head.last_row:
            batch, end_row = batches.read_page(
                session, self._indexed_row, head.last_row, head.open_from_ms
            )
            self._index.add(batch)
            self._indexed_row = end_row

    def _commit(self, jobs: list[Batch | pl.DataFrame]) -> list[Stored | StateError]:
        indexed: list[Batch] = []
        with self._index_lock:
            try:
                with transaction(self._database) as (session, head):
                    self._index_up_to(session, head)
                    outcomes = [
                        self._store_observations(session, head, job, indexed)
                        if isinstance(job, Batch)
                        else self._store_fixes(session, head, job)
                        for job in jobs
                    ]
            except BaseException:
                # If the commit went through and only its answer was lost, the next catch-up
                # finds these in the log.
                for batch in indexed:
                    self._index.withdraw(batch)
                raise
            self._indexed_row = head.last_row
        return outcomes

    def _store_observations(
        self, session: Session, head: Head, batch: Batch, indexed: list[Batch]
    ) -> Stored | StateError:
        if self._index.exceeds(self._max_open):
            return StateError(
                f"The late window already holds over {self._max_open:,} observations. Send these "
                "later, shorten the window, or raise ROADMIRROR_MAX_OPEN_OBSERVATIONS.",
                "overloaded",
            )
        late = batch.time_ms < head.open_from_ms
        timely = batch.where(~late)
        new = timely.where(self._index.add(timely))
        indexed.append(new)
        batches.append(session, head, new)
        return Stored(len(new), late, head.open_from_ms)

    def _store_fixes(self, session: Session, head: Head, rows: pl.DataFrame) -> Stored | StateError:
        if head.pending_fixes > self._max_pending_fixes:
            return StateError(
                f"Over {self._max_pending_fixes:,} fixes already wait to be matched. "
                "Send these later, or raise ROADMIRROR_MAX_PENDING_FIXES.",
                "overloaded",
            )
        late = rows["time_ms"].to_numpy() < head.open_from_ms
        return Stored(fixes.append(session, head, rows.filter(~late)), late, head.open_from_ms)
