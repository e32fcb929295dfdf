"""Write the current format's fixtures, of simulated rows: python -m tests.log.formats.write"""

import gzip
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

from roadmirror.closures import Closure
from roadmirror.log import closure_table, networks
from roadmirror.log.address import open_database
from roadmirror.log.schema import FORMAT_VERSION
from roadmirror.log.sqlite import LOG_FILE
from tests.databases import find_binaries, running_postgres
from tests.log.rows import HOUR_MS, NOON_MS, ROADS, fixes_at, numbered, writer_for

CLOSURE = Closure("c1", ("007", "7"), NOON_MS, NOON_MS + HOUR_MS, "A parade")


def fill(state):
    with closing(open_database(state)) as database:
        networks.record(database, ROADS)
        writer = writer_for(database)
        for rows in (numbered(0, 4), numbered(4, 2), fixes_at(9, 10, 20)):
            writer.store(rows)
        with database.write() as session:
            closure_table.add(session, CLOSURE, 1)


def save(name, data):
    with Path(__file__).with_name(f"{FORMAT_VERSION}.{name}.gz").open("xb") as fixture:
        fixture.write(gzip.compress(data, mtime=0))


def main():
    with tempfile.TemporaryDirectory() as folder:
        fill(folder)
        save("sqlite", Path(folder, LOG_FILE).read_bytes())
    with running_postgres(find_binaries()) as postgres:
        fill(postgres.address())
        command = [find_binaries() / "pg_dump", "--inserts", "--no-owner", postgres.address()]
        lines = subprocess.check_output(command).splitlines(keepends=True)
        save("sql", b"".join(line for line in lines if not line.startswith((b"\\", b"--"))))


if __name__ == "__main__":
    main()
