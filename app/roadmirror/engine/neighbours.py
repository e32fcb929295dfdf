"""What each segment hears from the tallies of its neighbours in the graph."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel, prefetch
from roadmirror.engine.tallies import Tallies
from roadmirror.model.model import Model

_EDGES_AHEAD = 32  # Neighbours lie anywhere in memory, so their tallies are prefetched.
_f32, _u32 = np.float32, np.uint32


class Neighbours(NamedTuple):
    """The edges of segment s are the rows from ``first[s]`` up to ``first[s + 1]``."""

    first: Ints  # (N + 1,)
    other: Ints  # (edges,): the segment at the edge's far end
    coupling: Floats  # (edges,)

    @classmethod
    def of(cls, model: Model) -> "Neighbours":
        return cls(model.neighbours.indptr, model.neighbours.indices, model.neighbours.data)


@kernel
def with_neighbours(graph: Neighbours, segments: Ints) -> Bools:
    """A mask, ``(N,)``, of those segments and of all that share an edge with one."""
    marks = np.zeros(len(graph.first) - 1, np.bool_)
    for segment in segments:
        marks[segment] = True
        for edge in range(graph.first[segment], graph.first[segment + 1]):
            marks[_u32(graph.other[_u32(edge)])] = True
    return marks


@kernel
def hear(graph: Neighbours, segments: Ints, tallies: Tallies) -> None:
    """Fill the last four fields of some segments' tallies, which ``renew`` has given new rows."""
    (pool, row_of), last_edge = tallies, len(graph.other) - 1
    for segment in segments:
        own, support, excess, hours = pool[_u32(row_of[segment])], _f32(0), _f32(0), _f32(0)
        unusual = max(own["unusual"], _f32(1))
        for edge in range(graph.first[segment], graph.first[segment + 1]):
            prefetch(pool, row_of[_u32(graph.other[_u32(min(edge + _EDGES_AHEAD, last_edge))])])
            other = pool[_u32(row_of[_u32(graph.other[_u32(edge)])])]
            coupling = graph.coupling[_u32(edge)]
            support += coupling * other["pin"]
            excess += coupling * other["pin"] * other["last_excess"]
            hours += coupling * other["hours_pin"] * other["hours_delay"]
            unusual = max(unusual, other["unusual"])
        own["support"], own["nearby_excess"] = support, excess
        own["nearby_hours"], own["most_unusual"] = hours, unusual
