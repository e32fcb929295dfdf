"""From the value of ``--state`` to an open database."""

from pathlib import Path

from roadmirror.errors import StateError
from roadmirror.log.database import Database
from roadmirror.log.sqlite import SqliteDatabase


def open_database(state: str, *, read_only: bool = False) -> Database:
    """Open a folder or a ``postgresql://`` address, creating the log unless ``read_only``."""
    scheme, is_address, _ = state.partition("://")
    if not is_address:
        return SqliteDatabase(Path(state), read_only=read_only)
    if scheme not in ("postgresql", "postgres"):
        raise StateError(
            f"The state must be a folder or a postgresql:// address, not {scheme}://.", "bad_state"
        )
    try:
        from roadmirror.log.postgres import PostgresDatabase
    except ImportError as error:
        raise StateError(
            "A postgresql:// state needs the postgres extra. "
            "In roadmirror's checkout, run: pip install '.[postgres]'",
            "missing_extra",
        ) from error
    return PostgresDatabase(state, read_only=read_only)
