"""What is remembered of a vehicle from one live step to the next, and its stored form."""

import struct
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.matching.cleaning import FIX
from roadmirror.matching.progress import REMEMBER_MS, Spans, bounds

_FORMAT = 3
# Earlier formats lack the last flags of a fix, which were then always true.
_STORED_FIX = {1: np.dtype(FIX.descr[:7]), 2: np.dtype(FIX.descr[:8]), 3: FIX}
_HEADER = struct.Struct("<II")  # the format, and the number of spans
_SPAN_BYTES = 16  # two times of eight bytes


class Track(NamedTuple):
    """A vehicle's row in the log. It needs a step by ``due_ms``, even without new fixes.

    The data holds a header, the spans of time whose traversals have been given out, and the last
    few fixes, which the next traversals still depend on.
    """

    due_ms: int
    data: bytes


def unpack_tracks(tracks: Iterable[Track | None]) -> tuple[np.ndarray, Spans]:
    """Return the tracks' fixes as one array of ``FIX``, and their spans, in the tracks' order."""
    parts = [_parts(track.data if track else b"") for track in tracks]
    first = np.cumsum([0, *(len(spans) // _SPAN_BYTES for spans, _ in parts)])
    spans_ms = np.frombuffer(bytearray().join(spans for spans, _ in parts), "<i8").reshape(-1, 2)
    return np.frombuffer(b"".join(fixes for _, fixes in parts), FIX), Spans(first, spans_ms)


def _parts(data: bytes) -> tuple[bytes, bytes]:
    """The bytes of a track's spans, and those of its fixes in the current format.

    A track of an unknown format is forgotten, which costs its vehicle a segment or two.
    """
    version, spans = _HEADER.unpack_from(data) if len(data) >= _HEADER.size else (0, 0)
    start, stored = _HEADER.size + spans * _SPAN_BYTES, _STORED_FIX.get(version)
    if stored is None or start > len(data) or (len(data) - start) % stored.itemsize:
        return b"", b""
    fixes = data[start:]
    if version < _FORMAT:
        rows = np.frombuffer(fixes, stored).tolist()
        fixes = np.array([(*fix, True, True)[: len(FIX.descr)] for fix in rows], FIX).tobytes()
    return data[_HEADER.size : start], fixes


def pack_tracks(
    vehicles: Ints, fixes: np.ndarray, spans: Spans, over_at_ms: Ints
) -> Iterator[Track | None]:
    """Each vehicle's track, or None if nothing is left to remember.

    One with fixes is due at its ``over_at_ms``, and any other when its last span is forgotten.
    """
    fix_bytes = fixes.tobytes()
    span_bytes = spans.time_ms[: spans.first[-1]].astype("<i8").tobytes()
    fix_runs = pairwise((bounds(fixes["vehicle"], vehicles) * FIX.itemsize).tolist())
    runs = zip(fix_runs, pairwise(spans.first.tolist()), over_at_ms.tolist(), strict=True)
    for (start, stop), (first, end), over_ms in runs:
        if start == stop and first == end:
            yield None
            continue
        due_ms = over_ms if start < stop else int(spans.time_ms[end - 1, 1]) + REMEMBER_MS + 1
        own_spans = span_bytes[first * _SPAN_BYTES : end * _SPAN_BYTES]
        yield Track(due_ms, _HEADER.pack(_FORMAT, end - first) + own_spans + fix_bytes[start:stop])
