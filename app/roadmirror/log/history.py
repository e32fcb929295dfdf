"""The log as history to calibrate on."""

from collections.abc import Iterator
from contextlib import closing

from roadmirror.log import batches
from roadmirror.log.address import open_database
from roadmirror.log.counters import read_counters
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations


def read_history(state: str, network: Network) -> Iterator[Observations]:
    """What the log holds now for the network's segments, in chunks. A server may be running."""
    with closing(open_database(state, read_only=True)) as database:
        for batch in batches.read(
            database, 0, read_counters(database).last_row, batches.BEGINNING_MS
        ):
            yield batch.on(network)
