"""The log's counters: its one mutable row, in the table ``head``.

Every writer locks it first and numbers its rows from it. Rows therefore commit in the order of
their numbers, on any number of servers, and a reader that remembers one number misses nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields

from roadmirror.log.database import Database, Lease, Session


@dataclass
class Counters:
    last_row: int  # observations ever logged
    last_fix: int  # fixes ever logged
    pending_fixes: int  # of those, the ones not matched yet
    open_from_ms: int  # anything older is too late
    cycle: int  # cycles begun
    cycle_ms: int | None  # the time of the last one
    running_ms: int  # how long cycles have been running, less clock jumps and downtime
    requests: int  # cycles that clients have asked for
    manual_ms: int | None  # where a manual clock was last set


_COLUMNS = [field.name for field in fields(Counters)]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM head"
_UPDATE = f"UPDATE head SET {', '.join(f'{name} = ?' for name in _COLUMNS)}"


def select_counters(session: Session) -> Counters:
    return Counters(*session.run(_SELECT)[0])


def read_counters(database: Database) -> Counters:
    with database.read() as session:
        return select_counters(session)


@contextmanager
def transaction(
    writer: Database | Lease, *, durable: bool = True
) -> Iterator[tuple[Session, Counters]]:
    """A write transaction that excludes all other writers. It saves changes to the counters."""
    with writer.write(durable=durable) as session:
        [before] = session.run(f"{_SELECT} {session.row_lock}")
        counters = Counters(*before)
        yield session, counters
        after = tuple(vars(counters).values())
        if after != before:
            session.run(_UPDATE, *after)
