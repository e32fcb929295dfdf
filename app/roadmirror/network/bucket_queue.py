"""Dial's priority queue, for compiled searches over the network.

Entries wait in buckets, each of which stands for a narrow range of costs. Adding an entry and
taking one need no comparisons, which makes this several times as quick as a heap. An entry is a
number, by which the search keeps whatever else it knows of it.
"""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.compiled import borrowing

END = -1  # ends a chain of entries


class BucketQueue(NamedTuple):
    """Each bucket is a chain of entries. Routing takes whole chains, and matching sorts them."""

    first: Ints  # (buckets,), int32: the first entry of each bucket, or END
    later: Ints  # (entries,), int32: the next entry in the same bucket, or END

    @classmethod
    def empty(cls, buckets: int, entries: int) -> "BucketQueue":
        return cls(np.full(buckets, END, np.int32), np.empty(entries, np.int32))


@borrowing
def push(queue: BucketQueue, bucket: int, entry: int) -> None:
    """Put an entry first in a bucket."""
    at = np.uint32(bucket)
    queue.later[np.uint32(entry)], queue.first[at] = queue.first[at], entry


@borrowing
def insert(queue: BucketQueue, bucket: int, before: int, entry: int) -> None:
    """Put an entry after the entry ``before`` in a bucket, or first if that is ``END``."""
    if before == END:
        push(queue, bucket, entry)
    else:
        queue.later[entry], queue.later[before] = queue.later[before], entry


@borrowing
def pop(queue: BucketQueue, bucket: int) -> tuple[int, int]:
    """Take the first entry from that bucket on, which must exist. Return its bucket too."""
    while queue.first[bucket] == END:
        bucket += 1
    entry = queue.first[bucket]
    queue.first[bucket] = queue.later[entry]
    return entry, bucket


@borrowing
def take_chain(queue: BucketQueue, bucket: int) -> int:
    """Empty a bucket and return its first entry, from which ``queue.later`` leads to the rest."""
    at = np.uint32(bucket)
    entry, queue.first[at] = queue.first[at], END
    return int(entry)


@borrowing
def clear(queue: BucketQueue) -> None:
    """Empty every bucket."""
    for bucket in range(len(queue.first)):
        queue.first[bucket] = END
