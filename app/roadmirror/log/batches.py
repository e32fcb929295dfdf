"""Observations in the log: one table row for each batch, with its columns packed.

A row for each observation would spend its time on indexes that nothing needs: the log is only
ever read in order. Segments are stored by id, with the key of the network that has them.
"""

import logging
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from roadmirror.arrays import Bools, Ints
from roadmirror.log import networks, schema
from roadmirror.log.counters import Counters
from roadmirror.log.database import Database, Session
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

logger = logging.getLogger(__name__)

_READING = np.dtype(
    [("time_ms", "<i8"), ("vehicle", "<i8"), ("travel_time_s", "<f4"), ("count", "<i4")]
)
_COLUMNS = tuple(_READING.names or ())

# A row of the table: last_row, checksum, segment_ids, readings and network.
StoredBatch = tuple[int, int, bytes, bytes, int]

BEGINNING_MS = -(2**62)  # earlier than any observation
_PAGE_ROWS = 250_000
_PRUNE_BATCHES = 500


@dataclass(frozen=True, eq=False)
class Batch:
    """Observations by segment id, each with the key of the network that it was made on."""

    segment_ids: list[str]
    readings: NDArray[Any]  # of ``_READING``: the other columns, for vehicles and sensors alike
    network_keys: Ints

    @classmethod
    def of(cls, observations: Observations, network: Network) -> "Batch":
        readings = np.empty(len(observations), _READING)
        for name in _COLUMNS:
            readings[name] = getattr(observations, name)
        keys = np.full(len(readings), network.key)
        return cls(network.ids_of(observations.segment), readings, keys)

    @classmethod
    def empty(cls) -> "Batch":
        return cls([], np.empty(0, _READING), np.empty(0, np.int64))

    def on(self, network: Network) -> Observations:
        """The observations whose ids the network has. Use ``Carrier`` if ids may have changed."""
        segment = network.rows(self.segment_ids)
        known = segment >= 0
        return Observations.of(
            segment[known], **{name: self.readings[name][known] for name in _COLUMNS}
        )

    @property
    def time_ms(self) -> Ints:
        return self.readings["time_ms"]

    def where(self, keep: Bools) -> "Batch":
        if keep.all():
            return self
        segment_ids = list(compress(self.segment_ids, keep.tolist()))
        return Batch(segment_ids, self.readings[keep], self.network_keys[keep])

    def __len__(self) -> int:
        return len(self.readings)


def append(session: Session, counters: Counters, batch: Batch) -> None:
    """Add a batch whose observations were all made on one network."""
    if not len(batch):
        return
    counters.last_row += len(batch)
    # The ids are a JSON list without its brackets, so that many batches can be parsed as one.
    segment_ids = orjson.dumps(batch.segment_ids)[1:-1]
    readings = batch.readings.tobytes()
    session.run(
        "INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?, ?)",
        counters.last_row,
        int(batch.time_ms.max()),
        counters.running_ms,
        _checksum(segment_ids, readings),
        segment_ids,
        readings,
        int(batch.network_keys[0]),
    )


def read_page(
    session: Session, after_row: int, to_row: int, from_ms: int, rows: int | None = None
) -> tuple[Batch, int]:
    """Read one page of the observations from ``from_ms`` on. Also return its last row."""
    if after_row:
        first = "SELECT min(last_row) FROM batches WHERE last_row > ?", after_row
    else:  # "+ 0" makes the query use the index of times, and so skip weeks of older batches.
        first = "SELECT min(last_row + 0) FROM batches WHERE newest_ms >= ?", from_ms
    [(first_row,)] = session.run(*first)
    if first_row is None:
        return Batch.empty(), to_row
    end_row = min(first_row + (rows or _PAGE_ROWS), to_row)
    batch = unpack(select(session, first_row, end_row, from_ms))
    return batch.where(batch.time_ms >= from_ms), end_row


def select(session: Session, first_row: int, last_row: int, from_ms: int) -> list[StoredBatch]:
    """The batches that end within those rows and hold a time from ``from_ms`` on, still packed."""
    network = "network" if schema.version(session) > 1 else networks.UNRECORDED
    return session.run(
        f"""SELECT last_row, checksum, segment_ids, readings, {network} FROM batches
        WHERE last_row BETWEEN ? AND ? AND newest_ms + 0 >= ? ORDER BY last_row""",
        first_row,
        last_row,
        from_ms,
    )


def read(
    database: Database, after_row: int, to_row: int, from_ms: int, rows: int | None = None
) -> Iterator[Batch]:
    """Yield each page of ``read_page`` up to ``to_row``, holding no connection in between."""
    while after_row < to_row:
        with database.read() as session:
            batch, after_row = read_page(session, after_row, to_row, from_ms, rows)
        if len(batch):
            yield batch


def page_ends(
    database: Database, to_row: int, from_ms: int, on_page: Callable[[], None]
) -> list[tuple[int, int]]:
    """For each page of ``read_page``: its last row, and the oldest time in all later pages."""
    end_rows, oldest_ms, row = [], [], 0
    while row < to_row:
        with database.read() as session:
            batch, row = read_page(session, row, to_row, from_ms)
        end_rows.append(row)
        oldest_ms.append(batch.time_ms.min(initial=-BEGINNING_MS))
        on_page()
    later_ms = np.minimum.accumulate([-BEGINNING_MS, *oldest_ms[:0:-1]])[::-1]
    return list(zip(end_rows, later_ms.tolist(), strict=False))


def prune(session: Session, counters: Counters, now_ms: int, keep_ms: int) -> bool:
    """Delete some batches that are older than ``keep_ms``, and say whether there may be more.

    A batch must be that old both by the clock and by ``Counters.running_ms``, so that a clock that
    is wrong by years erases nothing.
    """
    expired = session.run(
        "SELECT last_row FROM batches WHERE newest_ms < ? AND running_ms < ? LIMIT ?",
        now_ms - keep_ms,
        counters.running_ms - keep_ms,
        _PRUNE_BATCHES,
    )
    if expired:
        marks = ", ".join("?" * len(expired))
        session.run(f"DELETE FROM batches WHERE last_row IN ({marks})", *(r for (r,) in expired))
    return len(expired) == _PRUNE_BATCHES


def _checksum(segment_ids: bytes, readings: bytes) -> int:
    return zlib.crc32(readings, zlib.crc32(segment_ids))


def unpack(stored: list[StoredBatch], keep: Callable[[NDArray[Any]], Bools] | None = None) -> Batch:
    """Join stored batches into one. ``keep`` chooses among the observations by their readings."""
    all_ids, all_readings, keys, sizes = [], bytearray(), [], []
    for last_row, checksum, segment_ids, readings, key in stored:
        if checksum == _checksum(segment_ids, readings):
            all_ids.append(segment_ids)
            all_readings += readings
            keys.append(key)
            sizes.append(len(readings) // _READING.itemsize)
        else:
            logger.error(
                "A batch in the log is damaged and was skipped. Check the disk.",
                extra={"code": "damaged_batch", "last_row": last_row},
            )
    joined = np.frombuffer(all_readings, _READING)
    kept = None if keep is None else keep(joined)
    if kept is not None and not kept.any():  # This spares parsing the ids, which costs the most.
        return Batch.empty()
    ids = orjson.loads(b"[%b]" % b",".join(all_ids))
    batch = Batch(ids, joined, np.repeat(np.array(keys, np.int64), sizes))
    return batch if kept is None else batch.where(kept)
