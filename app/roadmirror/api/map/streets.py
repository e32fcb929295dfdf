"""Segments as people speak of them: by street, direction and cross streets, and never by id."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl
import shapely

from roadmirror.arrays import Floats, Ints
from roadmirror.network.adjacency import successions
from roadmirror.network.segments import Network

_CLASS_WORDS = {
    "motorway": "Motorway",
    "trunk": "Trunk road",
    "primary": "Primary road",
    "secondary": "Secondary road",
    "tertiary": "Tertiary road",
    "motorway_link": "Motorway ramp",
    "trunk_link": "Trunk road ramp",
    "primary_link": "Slip road",
    "secondary_link": "Slip road",
    "tertiary_link": "Slip road",
    "residential": "Residential street",
    "living_street": "Residential street",
    "service": "Service road",
}
_DIRECTIONS = ("eastbound", "northbound", "westbound", "southbound")
_SLICE_ROWS = 50_000
_LEAST_STRAIGHT = 0.1  # a cosine; a sharper turn is one between a street's two carriageways
_MOST_UNNAMED_HOPS = 8


@dataclass(frozen=True, eq=False)
class Streets:
    segments: pl.DataFrame
    junctions: Ints
    chord: Floats  # (N, 2): east and north from a segment's start to its end; 0 without a line
    onward: Ints  # the segment with which its street goes on, or -1; no two share one

    @staticmethod
    def of(network: Network) -> "Streets":
        if network not in _KNOWN:
            chord = _chords(network)
            onward = _onward(network, chord)
            _KNOWN[network] = Streets(network.segments, network.junctions, chord, onward)
        return _KNOWN[network]

    def describe(self, rows: Ints) -> dict[str, str]:
        """The ``name`` and ``place`` of consecutive segments of one street."""
        first, last = int(rows[0]), int(rows[-1])
        names = self.segments["name"]
        east, north = self.chord[rows].sum(axis=0)
        quarter = round(np.arctan2(north, east) / (np.pi / 2)) % 4
        words = [_DIRECTIONS[quarter]] if east or north else []
        if not names.count():  # Its ids are then the only names that the network's owner has.
            return {"name": self.segments["segment_id"][first], "place": "".join(words)}
        start, end = self._street_met(first, 0), self._street_met(last, 1)
        if start and start == end:
            words.append(f"at {start}")
        else:
            words += [f"{word} {name}" for word, name in (("from", start), ("to", end)) if name]
        road_class = (self.segments["road_class"][first] or "").lower()
        name = names[first] or _CLASS_WORDS.get(road_class, "Unnamed road")
        return {"name": name, "place": " ".join(words)}

    def _street_met(self, row: int, end: int) -> str | None:
        """A street at the segment's start (0) or end (1). Unnamed roads are followed to one."""
        names = self.segments["name"]
        own = names[row]
        for _ in range(_MOST_UNNAMED_HOPS):
            if (junction := self.junctions[row, end]) < 0:
                return None
            joining = np.flatnonzero(self.junctions[:, 1 - end] == junction).tolist()
            others = np.flatnonzero(self.junctions[:, end] == junction).tolist() if own else []
            for other in joining + others:
                if (name := names[other]) and name != own:
                    return str(name)
            if own or not joining:
                return None
            row = joining[0]
        return None


_KNOWN: WeakKeyDictionary[Network, Streets] = WeakKeyDictionary()


def _chords(network: Network) -> Floats:
    chords = []
    for part in network.segments.select("geometry").iter_slices(_SLICE_ROWS):
        lines = shapely.from_wkb(part.to_series().to_numpy())
        start, end = shapely.get_point(lines, 0), shapely.get_point(lines, -1)
        east = (shapely.get_x(end) - shapely.get_x(start)) * np.cos(np.radians(shapely.get_y(end)))
        chords.append(np.column_stack([east, shapely.get_y(end) - shapely.get_y(start)]))
    return np.nan_to_num(np.vstack(chords)).astype(np.float32)


def _onward(network: Network, chord: Floats) -> Ints:
    """A street goes on with the straightest segment of its name or, if it has none, its class."""
    called = pl.coalesce("name", "road_class", pl.lit("")).rank("dense")
    street = network.segments.select(called).to_series().to_numpy()
    pairs = successions(network)
    pairs = pairs[street[pairs[:, 0]] == street[pairs[:, 1]]]
    before, after = chord[pairs[:, 0]], chord[pairs[:, 1]]
    size = np.hypot(*before.T) * np.hypot(*after.T)
    cosine = np.divide((before * after).sum(axis=1), size, np.ones_like(size), where=size > 0)
    order = np.argsort(-cosine, kind="stable")
    pairs = pairs[order[cosine[order] > _LEAST_STRAIGHT]]
    for side in (0, 1):
        pairs = pairs[np.sort(np.unique(pairs[:, side], return_index=True)[1])]
    onward = np.full(len(network), -1, np.int32)
    onward[pairs[:, 0]] = pairs[:, 1]
    return onward
