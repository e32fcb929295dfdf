"""Simulated rows for the log's tests, and a way to read them all back."""

import numpy as np
import polars as pl

from roadmirror.log import batches
from roadmirror.log.batches import Batch
from roadmirror.log.counters import read_counters
from roadmirror.log.fix_queue import FIX_SCHEMA
from roadmirror.log.writer import Writer
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

NOON_MS = 1_750_075_200_000
HOUR_MS = 3_600_000


def network_of(*ids):
    return Network.from_columns(pl.DataFrame({"segment_id": ids, "length_m": 100.0}))


ROADS = network_of("007", "7", 'Å "quay", n/s', "a\nb")


def numbered(first, size, time_ms=NOON_MS):
    """Observations that can be told apart by their ``vehicle``, which counts from ``first``."""
    number = np.arange(first, first + size)
    rows = Observations.of(number % len(ROADS), time_ms, 10 + number % 50 / 4, 1, number)
    return Batch.of(rows, ROADS)


def logged(database, from_ms=batches.BEGINNING_MS):
    pages = batches.read(database, 0, read_counters(database).last_row, from_ms)
    return [number for page in pages for number in page.readings["vehicle"].tolist()]


def fixes_at(vehicle, *seconds):
    rows = [(NOON_MS + 1000 * second, vehicle, 55.1, 3.2, None, 4.5, 1, 1) for second in seconds]
    return pl.DataFrame(rows, FIX_SCHEMA, orient="row")


def writer_for(database, max_open=10**7, max_pending_fixes=10**6):
    return Writer(database, max_open, max_pending_fixes)
