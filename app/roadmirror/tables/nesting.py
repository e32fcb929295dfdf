"""Nested JSON as flat rows, with columns such as ``device.id`` and, in a list, ``gps[].time``."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]

_LONGEST_PATH = 200
_MOST_INHERITED = 50


def is_nested(records: Iterable[Record]) -> bool:
    values = itertools.chain.from_iterable(map(dict.values, records))
    return not {dict, list}.isdisjoint(map(type, values))


def flat_rows(
    record: Record, makes_a_row: Callable[[str], bool], path: str = ""
) -> Iterator[Record]:
    """The record as one row or, if its rows lie in a list, as those with its own cells added.

    ``makes_a_row`` knows the columns that only a row has, such as a longitude.
    """
    own = dict(_cells(_without_feature(record), path))
    found = False
    if not any(map(makes_a_row, own)):
        lists = {name: value for name, value in own.items() if isinstance(value, list)}
        shared = dict(
            itertools.islice((c for c in own.items() if c[0] not in lists), _MOST_INHERITED)
        )
        for name, items in lists.items():
            for item in items:
                for row in flat_rows(item, makes_a_row, f"{name}[].") if type(item) is dict else ():
                    if found := found or any(map(makes_a_row, row)):
                        yield shared | row
            if found:
                return
    yield own


def _cells(record: Record, path: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if (
            isinstance(value, dict)
            and "coordinates" not in value
            and len(path + key) < _LONGEST_PATH
        ):
            yield from _cells(value, f"{path}{key}.")
        else:
            yield (path + key)[: 2 * _LONGEST_PATH], value


def _without_feature(record: Record) -> Record:
    """A GeoJSON feature's properties, with its id and its geometry."""
    if "properties" not in record or "geometry" not in record:
        return record
    geometry, properties = record["geometry"], record["properties"]
    own = {"id": record["id"]} if "id" in record else {}
    match geometry:
        case {"type": "Point", "coordinates": [lon, lat, *_]}:
            own |= {"position.lon": lon, "position.lat": lat}
    return own | (properties if isinstance(properties, dict) else {}) | {"geometry": geometry}
