"""The log's tables, as numbered migrations. Add a migration; never edit a released one."""

import secrets
from collections.abc import Mapping

from roadmirror.errors import StateError
from roadmirror.log.database import Session

# Each database fills in the words in braces.
_MIGRATIONS = [
    [
        "CREATE TABLE secret (vehicle_key {bytes} NOT NULL)",
        """CREATE TABLE head (
            last_row BIGINT NOT NULL, last_fix BIGINT NOT NULL, pending_fixes BIGINT NOT NULL,
            open_from_ms BIGINT NOT NULL, cycle BIGINT NOT NULL, cycle_ms BIGINT,
            running_ms BIGINT NOT NULL, requests BIGINT NOT NULL, manual_ms BIGINT)""",
        "INSERT INTO head VALUES (0, 0, 0, -4611686018427387904, 0, NULL, 0, 0, NULL)",
        """CREATE TABLE batches (
            last_row {row_key}, newest_ms BIGINT NOT NULL, running_ms BIGINT NOT NULL,
            checksum BIGINT NOT NULL, segment_ids {bytes} NOT NULL, readings {bytes} NOT NULL)""",
        "CREATE INDEX batches_by_time ON batches (newest_ms, running_ms, last_row)",
        """CREATE TABLE fixes (
            time_ms BIGINT NOT NULL, vehicle BIGINT NOT NULL, lat FLOAT8 NOT NULL,
            lon FLOAT8 NOT NULL, heading_deg FLOAT8, accuracy_m FLOAT8, last_fix BIGINT NOT NULL,
            PRIMARY KEY (time_ms, vehicle)) {clustered}""",
        "CREATE TABLE tracks (vehicle {row_key}, due_ms BIGINT NOT NULL, data {bytes} NOT NULL)",
        "CREATE INDEX tracks_by_time ON tracks (due_ms)",
        """CREATE {cache} TABLE announcement (
            cycle BIGINT NOT NULL, model TEXT NOT NULL, last_row BIGINT NOT NULL,
            requests BIGINT NOT NULL, score TEXT NOT NULL, snapshot {bytes} NOT NULL)""",
        """CREATE {cache} TABLE checkpoint (
            model TEXT NOT NULL, time_ms BIGINT NOT NULL, data {bytes} NOT NULL)""",
        "CREATE TABLE padding (data {bytes} NOT NULL)",
    ],
    [
        "ALTER TABLE fixes ADD COLUMN in_traffic BIGINT NOT NULL DEFAULT 1",
        "ALTER TABLE fixes ADD COLUMN own_time BIGINT NOT NULL DEFAULT 1",
        # Logical replication refuses to change the rows of a table that has no key.
        "{postgres_only} ALTER TABLE head ADD COLUMN id BIGINT PRIMARY KEY DEFAULT 1",
        "{postgres_only} ALTER TABLE secret ADD PRIMARY KEY (vehicle_key)",
        "{postgres_only} ALTER TABLE padding REPLICA IDENTITY FULL",
        "ALTER TABLE batches ADD COLUMN network BIGINT NOT NULL DEFAULT 0",
        """CREATE TABLE networks (
            network {row_key}, is_first BIGINT NOT NULL, retired_ms BIGINT,
            data {bytes} NOT NULL)""",
        """CREATE TABLE closures (
            id TEXT PRIMARY KEY, segment_ids {bytes} NOT NULL, from_ms BIGINT NOT NULL,
            until_ms BIGINT NOT NULL, reason TEXT, lifted BIGINT NOT NULL,
            revision BIGINT NOT NULL)""",
        """CREATE {cache} TABLE feeds (
            name TEXT PRIMARY KEY, state TEXT NOT NULL, detail TEXT NOT NULL, newest_ms BIGINT)""",
    ],
]
FORMAT_VERSION = len(_MIGRATIONS)


def migrate(session: Session, dialect: Mapping[str, str]) -> None:
    """Bring the log up to date. The caller keeps other servers out until it commits."""
    session.run("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)")
    found = check_format(session)
    for number, statements in enumerate(_MIGRATIONS[found:], start=found + 1):
        for statement in statements:
            session.run(statement.format_map(dialect))
        session.run("INSERT INTO migrations VALUES (?)", number)
    if not found:
        session.run("INSERT INTO secret VALUES (?)", secrets.token_bytes(32))


def version(session: Session) -> int:
    """A log that is opened only to be read keeps its format."""
    return int(session.run("SELECT coalesce(max(version), 0) FROM migrations")[0][0])


def check_format(session: Session) -> int:
    """The log's format version, which must not be from a later release."""
    found = version(session)
    if found > FORMAT_VERSION:
        raise StateError(
            f"The log has format {found}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade roadmirror. The log was left as it is.",
            "state_too_new",
        )
    return found


def vehicle_key(session: Session) -> bytes:
    """The random key, made with the log, under which vehicle ids are hashed."""
    [(key,)] = session.run("SELECT vehicle_key FROM secret")
    return bytes(key)
