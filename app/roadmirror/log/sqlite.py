"""The log in one SQLite file. Its one server always leads."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Self

import polars as pl

from roadmirror.errors import StateError
from roadmirror.log import schema
from roadmirror.log.database import Session

LOG_FILE = "log.sqlite"
_SMALLEST_DATABASE_BYTES = 512

_DIALECT = {
    "bytes": "BLOB",
    "row_key": "INTEGER PRIMARY KEY",
    "clustered": "WITHOUT ROWID",
    "cache": "",
    "postgres_only": "--",
}
_PRAGMAS = (
    "page_size = 16384",  # a batch of 1,000 observations takes three pages, not ten
    "journal_mode = WAL",
    "synchronous = FULL",  # a commit outlives a power cut, not only a crash
    "fullfsync = ON",  # macOS needs this too for the same promise
    "secure_delete = ON",  # matched fixes do not linger in free pages
    "wal_autocheckpoint = 256",
    "journal_size_limit = 16777216",
)


class _SqliteSession:
    row_lock = ""  # BEGIN IMMEDIATE has already locked the whole file

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def run(self, sql: str, *values: object) -> list[Any]:
        return self._connection.execute(sql, values).fetchall()

    def insert_new(self, table: str, rows: pl.DataFrame) -> int:
        names, marks = ", ".join(rows.columns), ", ".join("?" * rows.width)
        sql = f"INSERT INTO {table} ({names}) VALUES ({marks}) ON CONFLICT DO NOTHING"
        return self._connection.executemany(sql, rows.iter_rows()).rowcount


class SqliteDatabase:
    shared = False
    server_start = None

    def __init__(self, folder: Path, *, read_only: bool = False) -> None:
        self._read_lock = threading.Lock()
        self._write_lock = threading.Lock()
        path = folder / LOG_FILE
        with _explained(f"The log in {folder}"), ExitStack() as self._opened:
            _check_not_emptied(path)
            if read_only:
                if not path.is_file():
                    raise StateError(f"There is no log in {folder}. Check --state.", "no_state")
                self._writer = self._reader = self._connect_to_read(path)
                schema.check_format(_SqliteSession(self._reader))
            else:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                _check_writable(path)
                self._claim(folder)
                if not path.exists():
                    _create(path)
                self._writer = self._connect(path, "rw")
                for pragma in _PRAGMAS:
                    self._writer.execute(f"PRAGMA {pragma}")
                with self._transaction() as session:
                    schema.migrate(session, _DIALECT)
                self._reader = self._connect(path, "rw")
            self._opened = self._opened.pop_all()

    def _connect(self, path: Path, mode: str, timeout_s: float = 5) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{path.resolve().as_uri()}?mode={mode}",
            timeout_s,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
        self._opened.callback(connection.close)
        return connection

    def _connect_to_read(self, path: Path) -> sqlite3.Connection:
        """Open the log for reading, even in a read-only folder such as a backup.

        SQLite locks through a "-shm" file, which it cannot create in such a folder. If that file
        is missing there, no server is running, so the log is opened without locks.
        """
        if os.access(path.parent, os.W_OK) or Path(f"{path}-shm").exists():
            return self._connect(path, "ro")
        if not Path(f"{path}-wal").exists():
            return self._connect(path, "ro&immutable=1")
        connection = self._connect(path, f"ro&vfs={'win32' if os.name == 'nt' else 'unix'}-none")
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # keeps the WAL's index in memory
        return connection

    def _claim(self, folder: Path) -> None:
        """Keep other servers out by locking an empty SQLite file.

        That lock works on every system, and is released when the process ends.
        """
        lock = self._connect(folder / "server.lock", "rwc", timeout_s=0)
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise StateError(
                f"Another roadmirror is using the state in {folder}. Stop it or choose another "
                "--state. Servers can share a state only in PostgreSQL.",
                "state_in_use",
            ) from error

    @contextmanager
    def _transaction(self) -> Iterator[Session]:
        self._writer.execute("BEGIN IMMEDIATE")
        with self._writer:  # commits, or rolls back
            yield _SqliteSession(self._writer)

    @contextmanager
    def read(self) -> Iterator[Session]:
        with self._read_lock, _explained("The log"):
            yield _SqliteSession(self._reader)

    @contextmanager
    def freeze(self) -> Iterator[Session]:
        with self.read() as session, self._reader:
            session.run("BEGIN")
            yield session

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Session]:
        with self._write_lock, _explained("The log"):
            self._writer.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with self._transaction() as session:
                yield session

    def lead(self) -> Self:
        return self

    def renew(self) -> None:
        """With no other server to hand over to, the lease never runs out."""

    def end(self) -> None:
        """Do nothing, since this lease ends only when the database is closed."""

    def reclaim(self, table: str) -> None:
        """Do nothing, since SQLite reuses the space by itself."""

    def close(self) -> None:
        with self._write_lock, self._read_lock:
            self._opened.close()


def _create(path: Path) -> None:
    """Create the log under another name and then rename it, so no crash leaves an empty file."""
    draft = path.with_suffix(".draft")
    for leftover in path.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    with closing(sqlite3.connect(draft)) as connection:
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")
    draft.replace(path)


def _check_not_emptied(path: Path) -> None:
    """Refuse a log whose main file is empty, or is missing beside its write-ahead log.

    SQLite would take it for a new database, and delete the commits in the write-ahead log.
    """
    latest = Path(f"{path}-wal")
    if path.is_file() and (size := path.stat().st_size) < _SMALLEST_DATABASE_BYTES:
        fault = f"is empty: {LOG_FILE} has {size} bytes, as after a copy that failed"
    elif latest.is_file() and latest.stat().st_size and not path.exists():
        fault = f"is missing: there is {latest.name}, but no {LOG_FILE}"
    else:
        return
    raise StateError(
        f"The log in {path.parent} {fault}. Restore a backup or, to start a new log, empty the "
        "folder or choose another --state.",
        "state_damaged",
    )


def _check_writable(path: Path) -> None:
    if path.exists() and not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)):
        raise StateError(
            f"The log in {path.parent} is read-only for this user. If it is a backup, restore it "
            f"with `roadmirror state copy {path.parent} NEW_FOLDER`, and use that folder."
        )


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StateError(
            f"{subject} cannot be opened: {error.strerror}. "
            "The state must be a folder that this user can write to."
        ) from error
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            raise StateError(
                f"{subject} cannot be written: its disk is full or failing ({error}). "
                "Free some space, then send again whatever was not acknowledged.",
                "disk_full",
            ) from error
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise StateError(
                f"{subject} is damaged ({error}). Restore a backup, or choose a new --state.",
                "state_damaged",
            ) from error
        raise StateError(
            f"{subject} cannot be used ({error}). Check that this user may write to it."
        ) from error
