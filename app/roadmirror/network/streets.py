"""Segments as people speak of them: by street, direction and cross streets, and never by id.

A *street* here is one direction of one road: the longest chain of segments that share a name and
follow each other without a sharp turn. A *stretch* is a run of consecutive segments of one street.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl
import shapely
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.network.adjacency import as_matrix, successions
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
_DIRECTIONS = ("", "eastbound", "westbound", "northbound", "southbound")
_UNKNOWN, _EAST, _WEST, _NORTH, _SOUTH = range(len(_DIRECTIONS))
_SLICE_ROWS = 50_000
_LEAST_STRAIGHT = 0.1  # a cosine; a sharper turn is one between a street's two carriageways
_DIAGONAL_RATIO = 1.7  # A street is diagonal if it runs at least 30 degrees off both axes.
_LONGEST_GAP_M = 100
_MOST_UNNAMED_HOPS = 8


@dataclass(frozen=True, eq=False)
class Streets:
    """The streets of a network. Get it as ``network.streets``."""

    segments: pl.DataFrame
    junctions: Ints  # (N, 2): where each segment starts and ends
    length_m: Floats  # (N,)
    onward: Ints  # (N,): the segment with which its street goes on, or -1; no two share one
    heading: NDArray[np.int8]  # (N,): its street's direction, as an index into _DIRECTIONS

    @classmethod
    def from_network(cls, network: Network) -> "Streets":
        chord = _chords(network)
        onward = _onward(network, chord)
        heading = _headings(network, chord, onward)
        return cls(network.segments, network.junctions, network.length_m, onward, heading)

    def direction(self, row: int) -> str:
        """A word such as "eastbound", the same all along the segment's street.

        It is empty for a ring and for a street without geometry.
        """
        return _DIRECTIONS[int(self.heading[row])]

    def describe(self, rows: Ints) -> dict[str, str]:
        """The ``name`` and ``place`` of a stretch, whose rows are in driving order."""
        first, last = int(rows[0]), int(rows[-1])
        names, direction = self.segments["name"], self.direction(first)
        if not names.count():  # A network without names is known to its owner by its ids.
            return {"name": self.segments["segment_id"][first], "place": direction}
        words = [direction] if direction else []
        start, end = self._street_met(first, 0), self._street_met(last, 1)
        if start and start == end:
            words.append(f"at {start}")
        else:
            words += [f"{word} {name}" for word, name in (("from", start), ("to", end)) if name]
        road_class = (self.segments["road_class"][first] or "").lower()
        name = names[first] or _CLASS_WORDS.get(road_class, "Unnamed road")
        return {"name": name, "place": " ".join(words)}

    def stretches(self, chosen: Bools) -> list[Ints]:
        """Split the chosen segments, a mask ``(N,)``, into stretches of rows in driving order."""
        rows, bounds = self.chained(chosen)
        return [rows[first:end] for first, end in pairwise(bounds.tolist())]

    def chained(self, chosen: Bools) -> tuple[Ints, Ints]:
        """The same stretches end to end, and where each starts there and the last one ends."""
        return _chains(self.onward, np.flatnonzero(chosen))

    def with_short_gaps(self, chosen: Bools) -> Bools:
        """Add to a mask ``(N,)`` each short segment, such as a crossing, between two chosen."""
        gaps = self.onward[np.flatnonzero(chosen)]
        gaps = gaps[gaps >= 0]
        gaps = gaps[(self.length_m[gaps] <= _LONGEST_GAP_M) & (self.onward[gaps] >= 0)]
        bridged = chosen.copy()
        bridged[gaps[chosen[self.onward[gaps]]]] = True
        return bridged

    def lengthened(self, chosen: Bools, allowed: Bools, most: int) -> Bools:
        """Add up to ``most`` of the ``allowed`` segments at each end of the chosen stretches."""
        grown, rows = chosen.copy(), np.flatnonzero(chosen)
        for following in (self.onward, self.backward):
            added: Ints = rows
            for _ in range(most):
                added = following[added]
                added = added[(added >= 0) & allowed[added] & ~chosen[added]]
                grown[added] = True
        return grown

    @cached_property
    def backward(self) -> Ints:
        """``(N,)``: the segment that each one follows on its street, or -1."""
        backward, linked = np.full_like(self.onward, -1), np.flatnonzero(self.onward >= 0)
        backward[self.onward[linked]] = linked
        return backward

    def _street_met(self, row: int, end: int) -> str | None:
        """A street at the segment's start (0) or end (1). Unnamed roads are followed to one."""
        names = self.segments["name"]
        own = names[row]
        for _ in range(_MOST_UNNAMED_HOPS):
            if (junction := self.junctions[row, end]) < 0:
                return None
            joining = self._at_junction(junction, 1 - end)
            others = self._at_junction(junction, end) if own else []
            for other in joining + others:
                if (name := names[other]) and name != own:
                    return str(name)
            if own or not joining:
                return None
            row = joining[0]
        return None

    def _at_junction(self, junction: int, end: int) -> list[int]:
        """The segments that start (0) or end (1) at a junction."""
        order, junctions = self._by_junction[end]
        first, stop = junctions.searchsorted(np.array([junction, junction + 1], junctions.dtype))
        rows: list[int] = order[first:stop].tolist()
        return rows

    @cached_property
    def _by_junction(self) -> list[tuple[Ints, Ints]]:
        """For the starts and for the ends: the segments sorted by junction, and those junctions."""
        return [(np.argsort(at, kind="stable"), np.sort(at)) for at in self.junctions.T]


@kernel
def _chains(onward: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """``Streets.chained`` for some rows."""
    waiting, follows = np.zeros(len(onward) + 1, np.bool_), np.zeros(len(onward) + 1, np.bool_)
    for row in rows:  # The spare last place stands for -1.
        waiting[row] = follows[onward[row]] = True
    chained, bounds, count = np.empty_like(rows), np.zeros(len(rows) + 1, np.int64), 0
    # What is left after the stretches with a first segment are rings, which start anywhere.
    for in_rings in (False, True):
        for first in rows:
            if waiting[first] and follows[first] == in_rings:
                row, at = first, bounds[count]
                while waiting[row]:
                    chained[at], waiting[row] = row, False
                    row, at = onward[row], at + 1
                count += 1
                bounds[count] = at
    return chained, bounds[: count + 1]


def _chords(network: Network) -> Floats:
    """East and north from each segment's start to its end, ``(N, 2)``, in degrees of latitude.

    Both are 0 for a segment without a line.
    """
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


def _headings(network: Network, chord: Floats, onward: Ints) -> NDArray[np.int8]:
    """The direction from the start of each segment's street to that street's end, ``(N,)``.

    A diagonal street takes the axis along which all the roads of its name mostly run, so that
    its two sides are never called eastbound and southbound.
    """
    linked = np.flatnonzero(onward >= 0)
    links = as_matrix(len(network), np.column_stack([linked, onward[linked]])).astype(np.int8)
    _, street = connected_components(links, directed=False)
    east, north = (np.bincount(street, part)[street] for part in chord.T)
    eastness = abs(east) - abs(north)
    name = network.names.rank("dense").fill_null(0).to_numpy()
    eastness_of_name = np.bincount(name, abs(chord[:, 0]) - abs(chord[:, 1]))[name]
    diagonal = np.maximum(abs(east), abs(north)) < _DIAGONAL_RATIO * np.minimum(
        abs(east), abs(north)
    )
    runs_east_west = np.where(diagonal & (name > 0), eastness_of_name, eastness) >= 0
    heading = np.where(
        runs_east_west, np.where(east > 0, _EAST, _WEST), np.where(north > 0, _NORTH, _SOUTH)
    )
    is_ring = np.bincount(street, onward < 0)[street] == 0
    heading[is_ring | ((east == 0) & (north == 0))] = _UNKNOWN
    return heading.astype(np.int8)
