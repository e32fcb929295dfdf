"""What the leader leaves for followers and for its successor. The log can rebuild all of it."""

from typing import NamedTuple

from roadmirror.log.database import Session


class Announcement(NamedTuple):
    """The last finished cycle."""

    cycle: int
    model: str
    last_row: int  # it used the log up to here
    requests: int  # it answers the requests for a cycle up to this one
    score: str  # the live score, as JSON


_ANNOUNCEMENT = ", ".join(Announcement._fields)


def announce(session: Session, announcement: Announcement, snapshot: bytes) -> None:
    session.run("DELETE FROM announcement")
    session.run("INSERT INTO announcement VALUES (?, ?, ?, ?, ?, ?)", *announcement, snapshot)


def read_announcement(session: Session) -> Announcement | None:
    rows = session.run(f"SELECT {_ANNOUNCEMENT} FROM announcement")
    return Announcement(*rows[0]) if rows else None


def read_snapshot(session: Session, known_cycle: int) -> tuple[Announcement, bytes] | None:
    """The last cycle with its snapshot, unless it is the one that the caller has."""
    rows = session.run(
        f"SELECT {_ANNOUNCEMENT}, snapshot FROM announcement WHERE cycle <> ?", known_cycle
    )
    return (Announcement(*rows[0][:-1]), rows[0][-1]) if rows else None


def save_checkpoint(session: Session, model: str, time_ms: int, data: bytes) -> None:
    drop_checkpoint(session)
    session.run("INSERT INTO checkpoint VALUES (?, ?, ?)", model, time_ms, data)


def read_checkpoint(session: Session, model: str, now_ms: int) -> bytes | None:
    """The engine's saved state, if it is of this model and not from the future."""
    rows = session.run(
        "SELECT data FROM checkpoint WHERE model = ? AND time_ms <= ?", model, now_ms
    )
    return rows[0][0] if rows else None


def drop_checkpoint(session: Session) -> None:
    session.run("DELETE FROM checkpoint")
