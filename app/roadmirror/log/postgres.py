"""The log in PostgreSQL, shared by any number of servers. An advisory lock picks the leader."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import polars as pl
import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg_pool import ConnectionPool

from roadmirror.errors import StateError
from roadmirror.log import schema
from roadmirror.log.database import Session

Connection: TypeAlias = psycopg.Connection[Any]

_DIALECT = {
    "bytes": "BYTEA",
    "row_key": "BIGINT PRIMARY KEY",
    "clustered": "",
    "cache": "UNLOGGED",  # rewritten every cycle and rebuilt if lost, so kept out of the WAL
    "postgres_only": "",
}
_ARRAY_TYPES = {"Int64": "int8[]", "Float64": "float8[]", "Binary": "bytea[]"}

# These notice a dead network in seconds. The system's defaults take a quarter of an hour.
_CONNECTION_DEFAULTS: dict[str, str | int | None] = {
    "application_name": "roadmirror",
    "connect_timeout": 3,
    "keepalives_idle": 2,
    "keepalives_interval": 1,
    "keepalives_count": 3,
    "tcp_user_timeout": 5000,
}
_WAIT_FOR_CONNECTION_S = 2
# The database hangs up on a server that holds a lock and is silent for this long.
_SILENCE_S = 5
_HEARTBEAT_S = 0.5
# A lease that is not renewed within _TERM_S runs out. Each time that happens, this server's term
# doubles for the next _LONGER_TERMS_S, so that a cycle that is merely slow can finish.
_TERM_S = 20.0
_LONGER_TERMS_S = 3_600.0

_LEADER_LOCK = int.from_bytes(b"rdmrLEAD")
_MIGRATION_LOCK = int.from_bytes(b"rdmrMIGR")


class _PostgresSession:
    row_lock = "FOR UPDATE"

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def run(self, sql: str, *values: object) -> list[Any]:
        cursor = self._connection.execute(sql.replace("?", "%s"), values, binary=True)
        return cursor.fetchall() if cursor.description else []

    def insert_new(self, table: str, rows: pl.DataFrame) -> int:
        names = ", ".join(rows.columns)
        arrays = ", ".join(f"%s::{_ARRAY_TYPES[str(kind)]}" for kind in rows.dtypes)
        sql = f"INSERT INTO {table} ({names}) SELECT * FROM unnest({arrays}) ON CONFLICT DO NOTHING"
        return self._connection.execute(sql, [column.to_list() for column in rows]).rowcount


class _PostgresLease:
    """It writes through the connection that holds the lock, so a lost lock stops its writes."""

    def __init__(self, connection: Connection, term_s: float) -> None:
        self._connection = connection
        self._in_use = threading.Lock()
        self._ended = threading.Event()
        self.term_s = term_s
        self.ran_out = False
        self.renew()
        connection.execute(f"SET idle_session_timeout = '{_SILENCE_S}s'")
        threading.Thread(target=self._beat, name="lease", daemon=True).start()

    def _beat(self) -> None:
        while not self._ended.wait(_HEARTBEAT_S) and self.held:
            if time.monotonic() > self._until_s:
                self.ran_out = True
                self.end()
            with self._in_use, suppress(psycopg.Error):  # An error closes the connection.
                _close_if_demoted(self._connection)

    def renew(self) -> None:
        self._until_s = time.monotonic() + self.term_s

    @property
    def held(self) -> bool:
        return not self._connection.closed

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Session]:
        """It is always durable, since other servers may act on what it commits."""
        with self._use() as connection, connection.transaction():
            yield _PostgresSession(connection)

    def reclaim(self, table: str) -> None:
        """Vacuum the table now, since autovacuum runs once a minute at best.

        The file is not truncated, because that would wait for any running backup.
        """
        with self._use() as connection:
            connection.execute(f"VACUUM (SKIP_LOCKED, TRUNCATE false) {table}")

    @contextmanager
    def _use(self) -> Iterator[Connection]:
        with self._in_use:
            if self.ran_out:
                raise StateError(
                    f"This server made no progress for {self.term_s:.0f} s, and gave up the lead.",
                    "lead_lost",
                )
            with _explained(), _closing_if_read_only(self._connection):
                yield self._connection

    def end(self) -> None:
        self._ended.set()
        with self._in_use:
            self._connection.close()


class PostgresDatabase:
    shared = True

    def __init__(self, address: str, *, read_only: bool = False) -> None:
        try:
            options = _CONNECTION_DEFAULTS | conninfo_to_dict(address)
        except psycopg.Error:
            raise StateError(  # without psycopg's message, which may quote the password
                "The state is not a valid address. Write postgresql://USER:PASSWORD@HOST:PORT/NAME"
                ", with special characters percent-encoded.",
                "bad_state",
            ) from None
        # A standby grants advisory locks too, so a server on one could think that it leads. Only
        # a read-only client whose address names a single host may connect to a standby.
        if not read_only or "," in f"{options.get('host')}{options.get('hostaddr')}":
            options["target_session_attrs"] = "read-write"
        self._address = make_conninfo("", **options)
        self.server_start: object = None
        try:
            _refuse_shared_sessions(self._address)
            with self._connect() as connection, connection.transaction():
                _prepare_log(_PostgresSession(connection), read_only)
        except psycopg.Error as error:
            cause = str(error).partition("\n")[0]
            raise StateError(
                f"PostgreSQL cannot be used: {cause}. Check that it runs and is no standby, "
                "that the database exists, and that this user may create a schema in it."
            ) from error
        self._lease: _PostgresLease | None = None
        self._candidate: Connection | None = None
        self._longer_term_s, self._longer_until_s = _TERM_S, -math.inf
        self._pool: ConnectionPool[Connection] = ConnectionPool(
            self._address,
            kwargs={"autocommit": True},
            configure=self._configure,
            min_size=1,
            max_size=4,
            timeout=_WAIT_FOR_CONNECTION_S,
            reconnect_timeout=1,  # no long back-off: the next request tries again
            open=True,
        )

    def _connect(self) -> Connection:
        connection = psycopg.connect(self._address, autocommit=True)
        self._configure(connection)
        return connection

    def _configure(self, connection: Connection) -> None:
        _override_defaults(connection)
        [(self.server_start,)] = connection.execute("SELECT pg_postmaster_start_time()")

    @contextmanager
    def _borrow(self) -> Iterator[Connection]:
        with _explained(), self._pool.connection() as connection:
            try:
                with _closing_if_read_only(connection):
                    yield connection
            finally:
                if connection.broken:  # then the idle ones are probably dead too
                    self._pool.check()

    @contextmanager
    def read(self) -> Iterator[Session]:
        with self._borrow() as connection:
            yield _PostgresSession(connection)

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Session]:
        with self._borrow() as connection, connection.transaction():
            yield _PostgresSession(connection)

    @contextmanager
    def freeze(self) -> Iterator[Session]:
        with self.write() as session:
            session.run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            session.run("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield session

    def lead(self) -> _PostgresLease | None:
        if self._lease and self._lease.held:
            return self._lease
        if self._lease and self._lease.ran_out:
            self._longer_term_s = 2 * self._lease.term_s
            self._longer_until_s = time.monotonic() + _LONGER_TERMS_S
        if self._lease:
            self._pool.drain()  # Its connections may be to a server that was demoted.
        self._lease = None
        with _explained():
            if (
                self._candidate
                and not self._candidate.closed
                and _close_if_demoted(self._candidate)
            ):
                self._pool.drain()
            if self._candidate is None or self._candidate.closed:
                self._candidate = self._connect()
            [(won,)] = _PostgresSession(self._candidate).run(
                "SELECT pg_try_advisory_lock(?)", _LEADER_LOCK
            )
            if won:
                term_s = self._longer_term_s if time.monotonic() < self._longer_until_s else _TERM_S
                self._lease, self._candidate = _PostgresLease(self._candidate, term_s), None
        return self._lease

    def close(self) -> None:
        if self._lease:
            self._lease.end()
        if self._candidate:
            self._candidate.close()
        self._pool.close()


def _refuse_shared_sessions(address: str) -> None:
    """Refuse a pooler in transaction mode, since the leader's lock belongs to a session.

    Such a pooler shows itself by giving two clients the same backend, or one client several.
    """

    def process(connection: Connection) -> int:
        [(pid,)] = connection.execute("SELECT pg_backend_pid()", prepare=False)
        return int(pid)

    with psycopg.connect(address, autocommit=True) as first:
        if process(first) == first.info.backend_pid:  # A pooler reports a made-up backend_pid.
            return
        with psycopg.connect(address, autocommit=True) as second:
            turns = [(client, process(client)) for client in 3 * (first, first, second)]
    if not len(set(turns)) == len({pid for _, pid in turns}) == 2:
        raise StateError(
            "The state's address leads to a pooler in transaction mode, through which two servers "
            "could both lead. Connect to PostgreSQL directly, or set PgBouncer's pool_mode to "
            "session.",
            "bad_state",
        )


def _close_if_demoted(connection: Connection) -> bool:
    """Close a connection to a primary that was made read-only, as it still grants locks."""
    [(read_only,)] = connection.execute("SELECT current_setting('transaction_read_only')::bool")
    if read_only:
        connection.close()
    return bool(read_only)


def _override_defaults(connection: Connection) -> None:
    """Override whatever defaults of the database would break the log's promises."""
    connection.execute(
        f"""SET search_path = roadmirror;
        SET default_transaction_isolation = 'read committed';
        SET idle_in_transaction_session_timeout = '{_SILENCE_S}s';
        SET lock_timeout = '{3 * _SILENCE_S}s';
        SELECT set_config(name, 'on', false) FROM pg_settings
            WHERE name = 'synchronous_commit' AND setting = 'off';
        SELECT set_config(name, 'lz4', false) FROM pg_settings
            WHERE name = 'default_toast_compression' AND 'lz4' = ANY(enumvals)"""
    )


def _prepare_log(session: Session, read_only: bool) -> None:
    session.run("SELECT pg_advisory_xact_lock(?)", _MIGRATION_LOCK)
    exists = session.run("SELECT 1 FROM pg_namespace WHERE nspname = 'roadmirror'")
    if read_only:
        if not exists:
            raise StateError("There is no log in that database. Check --state.", "no_state")
        schema.check_format(session)
        return
    if not exists:  # IF NOT EXISTS would need the right to create one even where it does
        session.run("CREATE SCHEMA roadmirror")
    schema.migrate(session, _DIALECT)


@contextmanager
def _closing_if_read_only(connection: Connection) -> Iterator[None]:
    """Close a connection whose server refuses writes, so that the next finds the new primary."""
    try:
        yield
    except psycopg.errors.ReadOnlySqlTransaction:
        connection.close()
        raise


@contextmanager
def _explained() -> Iterator[None]:
    """Turn psycopg's errors into ours. Clients see them, so they name no host or user."""
    try:
        yield
    except psycopg.errors.DiskFull as error:
        raise StateError(
            "The log cannot be written: PostgreSQL's disk is full. "
            "Free some space, then send again whatever was not acknowledged.",
            "disk_full",
        ) from error
    except psycopg.Error as error:
        cause = error.diag.message_primary or "no connection"
        raise StateError(
            f"PostgreSQL is not available ({cause}). "
            "When it is back, send again whatever was not acknowledged."
        ) from error
