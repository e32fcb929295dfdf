"""Vehicles are told apart by a keyed hash of their ids, so that no id needs to be stored."""

import hashlib
import unicodedata

import numpy as np
import polars as pl

from roadmirror.arrays import Ints


def hash_vehicles(ids: pl.Series, key: bytes) -> Ints:
    """A 64-bit hash of each id, or 0 where there is none. Outer spaces do not count."""
    keyed = hashlib.blake2b(key=hashlib.blake2b(key).digest(), digest_size=8)

    def digest(name: str | None) -> bytes:
        if not name or name.isspace():
            return bytes(8)
        state = keyed.copy()
        state.update(unicodedata.normalize("NFKC", name).strip().encode())
        return state.digest()

    names = ids.to_list()
    digests = {name: digest(name) for name in set(names)}
    return np.frombuffer(b"".join(map(digests.__getitem__, names)), "<i8").astype(np.int64)
