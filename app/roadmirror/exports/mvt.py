"""Writes points and lines as a Mapbox Vector Tile, version 2.

Every snapshot makes all tiles out of date, so the encoder runs for each tile that anyone watches,
at each cycle. The libraries encode feature by feature in Python, and hold the GIL meanwhile. For a
tile of downtown San Francisco with about 4,500 segments, mapbox-vector-tile 2.2 took over 60 times
the CPU time of ``encode``, and vt2pbf 0.3 over 30 times. vtzero 0.0.1b5 writes no numeric
attributes. The tests read the result with GDAL and with the protobuf library.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel

EXTENT = 4096  # A tile is this many units wide and high, and y grows southwards.

Bytes = NDArray[np.uint8]

# Each protobuf field begins with a key: its number in the tile's schema, and its wire type.
_VARINT, _FIXED_64, _SIZED = 0, 1, 2
_TILE_LAYER = 3 << 3 | _SIZED
_LAYER_NAME = 1 << 3 | _SIZED
_LAYER_FEATURE = 2 << 3 | _SIZED
_LAYER_KEY = 3 << 3 | _SIZED
_LAYER_VALUE = 4 << 3 | _SIZED
_LAYER_EXTENT = 5 << 3 | _VARINT
_LAYER_VERSION = 15 << 3 | _VARINT
_FEATURE_ID = 1 << 3 | _VARINT
_FEATURE_TAGS = 2 << 3 | _SIZED
_FEATURE_TYPE = 3 << 3 | _VARINT
_FEATURE_GEOMETRY = 4 << 3 | _SIZED
_VALUE_STRING = 1 << 3 | _SIZED
_VALUE_DOUBLE = 3 << 3 | _FIXED_64
_VALUE_BOOL = 7 << 3 | _VARINT

_VERSION = 2
_POINT, _LINE = 1, 2
_MOVE_TO, _LINE_TO = 1, 2  # A command holds one of these in three bits, and above them a count.
_ABSENT = -1
_VARINT_BYTES = 5  # the most that a number of 32 bits takes
_FEATURE_HEAD_BYTES = 32  # the most that a feature takes besides its tags and its geometry


class Shapes(NamedTuple):
    """F features, made of Q parts, which hold P points.

    A feature is one part of one point, or else lines in which no point repeats the one before.
    """

    first_part: Ints  # (F + 1,): feature f has the parts from first_part[f] to first_part[f + 1]
    first_point: Ints  # (Q + 1,): the same for the points of each part
    points: Ints  # (P, 2): x and y in the tile's units


class Texts(NamedTuple):
    """A column of text, with its D distinct values encoded once for all tiles.

    Tiles are made without Polars, whose threads a busy server has to wait for at every call.
    """

    codes: Ints  # which of the distinct values each row has, or -1 for a null
    first_byte: Ints  # (D + 1,): value d has the bytes from first_byte[d] to first_byte[d + 1]
    utf8: Bytes

    @classmethod
    def from_series(cls, column: pl.Series) -> "Texts":
        distinct = column.drop_nulls().unique().sort()
        codes = column.rank("dense").fill_null(0).to_numpy().astype(np.int64) - 1
        first_byte = np.r_[0, distinct.str.len_bytes().to_numpy().cumsum(dtype=np.int64)]
        return cls(codes, first_byte, np.frombuffer("".join(distinct).encode(), np.uint8))

    def take(self, rows: Ints) -> "Texts":
        return self._replace(codes=self.codes[rows])


def encode(
    layer: str, ids: Ints, shapes: Shapes, attributes: Mapping[str, Texts | Floats | Bools]
) -> bytes:
    """A tile of one layer. Each attribute has a row for each feature, and its nulls are left out.

    A tile without features has no bytes.
    """
    if not len(ids):
        return b""
    # A layer lists each distinct value once, and its features refer to them by their position.
    positions, values, listed = np.full((len(ids), len(attributes)), _ABSENT, np.int64), [], 0
    for key, column in enumerate(attributes.values()):
        if isinstance(column, Texts):
            present = column.codes != _ABSENT
            codes, position = np.unique(column.codes[present], return_inverse=True)
            positions[present, key] = listed + position
            values.append(_text_values(codes, column.first_byte, column.utf8).tobytes())
            listed += len(codes)
        else:
            numbers, position = np.unique(column, return_inverse=True)
            positions[:, key] = listed + position
            values.append(_number_values(numbers))
            listed += len(numbers)
    fields = [
        bytes([_LAYER_VERSION, _VERSION]),
        _sized(_LAYER_NAME, layer.encode()),
        bytes([_LAYER_EXTENT]) + _varint(EXTENT),
        *(_sized(_LAYER_KEY, name.encode()) for name in attributes),
        *values,
        _features(ids.astype(np.int64), shapes, positions).tobytes(),
    ]
    return _sized(_TILE_LAYER, b"".join(fields))


def _number_values(values: np.ndarray) -> bytes:
    key, kind = (_VALUE_BOOL, "u1") if values.dtype == np.bool_ else (_VALUE_DOUBLE, "<f8")
    fields = np.empty(len(values), [("head", "u1", 3), ("value", kind)])
    fields["head"] = _LAYER_VALUE, 1 + np.dtype(kind).itemsize, key
    fields["value"] = values
    return fields.tobytes()


def _sized(key: int, content: bytes) -> bytes:
    return bytes([key]) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    """Seven bits to a byte, lowest first. The eighth bit says that another byte follows."""
    return bytes([number & 127 | 128]) + _varint(number >> 7) if number > 127 else bytes([number])


@kernel
def _text_values(codes: Ints, first_byte: Ints, utf8: Bytes) -> Bytes:
    """A layer's value for each of some codes of a ``Texts``."""
    room = 0
    for code in codes:
        room += 2 * (1 + _VARINT_BYTES) + first_byte[code + 1] - first_byte[code]
    out, at = np.empty(room, np.uint8), 0
    for code in codes:
        length = first_byte[code + 1] - first_byte[code]
        at = _put_field(out, at, _LAYER_VALUE, _field_size(length) + length)
        at = _put_field(out, at, _VALUE_STRING, length)
        for offset in range(length):
            out[at + offset] = utf8[first_byte[code] + offset]
        at += length
    return out[:at]


@kernel
def _features(ids: Ints, shapes: Shapes, positions: Ints) -> Bytes:
    """A layer's features. ``positions`` is ``(F, keys)``: where each value is in the layer."""
    tags = np.empty(2 * positions.shape[1], np.int64)
    commands = np.empty(2 * (len(shapes.first_point) + len(shapes.points)), np.int64)
    numbers = len(ids) * len(tags) + len(commands)
    out = np.empty(_FEATURE_HEAD_BYTES * len(ids) + _VARINT_BYTES * numbers, np.uint8)
    at = 0
    for feature in range(len(ids)):
        tag_count = 0
        for key in range(positions.shape[1]):
            if positions[feature, key] != _ABSENT:
                tags[tag_count], tags[tag_count + 1] = key, positions[feature, key]
                tag_count += 2
        command_count = _draw(shapes, feature, commands)
        tag_bytes = _packed_size(tags, tag_count)
        command_bytes = _packed_size(commands, command_count)
        kind = _POINT if command_count == 3 else _LINE  # A point takes one command, x and y.
        size = _field_size(ids[feature]) + _field_size(kind)
        size += _field_size(tag_bytes) + tag_bytes + _field_size(command_bytes) + command_bytes

        at = _put_field(out, at, _LAYER_FEATURE, size)
        at = _put_field(out, at, _FEATURE_ID, ids[feature])
        at = _put_field(out, at, _FEATURE_TAGS, tag_bytes)
        for index in range(tag_count):
            at = _put_varint(out, at, tags[index])
        at = _put_field(out, at, _FEATURE_TYPE, kind)
        at = _put_field(out, at, _FEATURE_GEOMETRY, command_bytes)
        for index in range(command_count):
            at = _put_varint(out, at, commands[index])
    return out[:at]


@borrowing
def _draw(shapes: Shapes, feature: int, commands: Ints) -> int:
    """Fill ``commands`` with the moves of a pen that draws the feature, and return their number."""
    count = pen_x = pen_y = 0
    for part in range(shapes.first_part[feature], shapes.first_part[feature + 1]):
        first, end = shapes.first_point[part], shapes.first_point[part + 1]
        for point in range(first, end):
            if point <= first + 1:
                repeats = 1 if point == first else end - point
                commands[count] = repeats << 3 | (_MOVE_TO if point == first else _LINE_TO)
                count += 1
            x, y = shapes.points[point, 0], shapes.points[point, 1]
            commands[count], commands[count + 1] = _zigzag(x - pen_x), _zigzag(y - pen_y)
            count, pen_x, pen_y = count + 2, x, y
    return count


@borrowing
def _zigzag(step: int) -> int:
    """Turn 0, -1, 1, -2 … into 0, 1, 2, 3 …, so that a short step is a small number."""
    return 2 * step if step >= 0 else -2 * step - 1


@borrowing
def _varint_size(number: int) -> int:
    """The bytes that a number takes in a protocol buffer, at seven bits to each."""
    size = 1
    while number > 127:
        size, number = size + 1, number >> 7
    return size


@borrowing
def _field_size(number: int) -> int:
    """The bytes of a field that holds this number, its one-byte key included."""
    return 1 + _varint_size(number)


@borrowing
def _packed_size(numbers: Ints, count: int) -> int:
    """The bytes that the first ``count`` numbers take end to end."""
    size = 0
    for index in range(count):
        size += _varint_size(numbers[index])
    return size


@borrowing
def _put_varint(out: Bytes, at: int, number: int) -> int:
    """Write the number as ``_varint`` does, and return the position after it."""
    while number > 127:
        out[at] = number & 127 | 128
        at, number = at + 1, number >> 7
    out[at] = number
    return at + 1


@borrowing
def _put_field(out: Bytes, at: int, key: int, number: int) -> int:
    """Write a key and its number: the field's value, or the size of the content that follows."""
    out[at] = key
    return _put_varint(out, at + 1, number)
