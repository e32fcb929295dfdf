"""Write the current format's fixture, of simulated rows: python -m tests.log.formats.write"""

import gzip
import tempfile
from contextlib import closing
from pathlib import Path

from roadmirror.log.address import open_database
from roadmirror.log.schema import FORMAT_VERSION
from roadmirror.log.sqlite import LOG_FILE
from tests.log.rows import fixes_at, numbered, writer_for


def main():
    with tempfile.TemporaryDirectory() as folder:
        with closing(open_database(folder)) as database:
            writer = writer_for(database)
            for rows in (numbered(0, 4), numbered(4, 2), fixes_at(9, 10, 20)):
                writer.store(rows)
        data = gzip.compress(Path(folder, LOG_FILE).read_bytes(), mtime=0)
    with Path(__file__).with_name(f"{FORMAT_VERSION}.sqlite.gz").open("xb") as fixture:
        fixture.write(data)


if __name__ == "__main__":
    main()
