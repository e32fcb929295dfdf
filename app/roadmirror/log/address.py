"""From the value of ``--state`` to an open database."""

import os
import re
from pathlib import Path

from roadmirror.errors import StateError
from roadmirror.log.database import Database
from roadmirror.log.sqlite import LOG_FILE, SqliteDatabase

# libpq's other form of address, as in "host=db user=roadmirror".
_KEYWORDS = re.compile(
    r"(^|[\s;])(host|hostaddr|port|dbname|user|password|passfile|service|sslmode)\s*=",
    re.IGNORECASE,
)
_CREDENTIALS = re.compile(r":[^/\\]*@")


def open_database(state: str, *, read_only: bool = False) -> Database:
    """Open a folder or a PostgreSQL address, creating the log unless ``read_only``."""
    if not _is_postgres(state):
        return SqliteDatabase(Path(state), read_only=read_only)
    try:
        from roadmirror.log.postgres import PostgresDatabase
    except ImportError as error:
        raise StateError(
            "A postgresql:// state needs the postgres extra. "
            "In roadmirror's checkout, run: pip install '.[postgres]'",
            "missing_extra",
        ) from error
    return PostgresDatabase(state, read_only=read_only)


def _is_postgres(state: str) -> bool:
    """What looks like an address never becomes a folder, whose name would show the password."""
    if state.startswith(("postgresql://", "postgres://")):
        return True
    if _KEYWORDS.search(state):
        if os.path.isfile(Path(state, LOG_FILE)):  # noqa: PTH113 (Path's raises on a long name)
            raise StateError(
                "The state is a PostgreSQL address, but a folder of that name holds a log. Rename "
                "the folder, and move its log into the database with `roadmirror state copy`.",
                "bad_state",
            )
        return True
    scheme = re.match(r"[\w+:.-]*://", state)
    if scheme or "://" in state or (_CREDENTIALS.search(state) and not Path(state).is_dir()):
        found = f", not {scheme[0]}" if scheme else ""
        raise StateError(
            f"The state must be a folder or a postgresql:// address{found}.", "bad_state"
        )
    return False
