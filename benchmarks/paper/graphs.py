"""The paper's regular trees and its grid city."""

from itertools import combinations, pairwise

import numpy as np

from benchmarks.paper.copula import (
    Copula,
    beta,
    bimodal_travel_times,
    correlation_from,
    random_partials,
)

TREE_VARIABLES = 100
RING_SEGMENTS = 8
_GRID_SIDE = 8
_RING_PARTIAL = 0.3


def tree(connectivity: int, shape: tuple[float, float], rng: np.random.Generator) -> Copula:
    """A tree filled level by level, whose inner nodes have ``connectivity`` neighbours."""
    children = np.arange(1, TREE_VARIABLES)
    parents = np.maximum(children - 2, 0) // (connectivity - 1)
    edges = np.column_stack([parents, children])
    return Copula(edges, correlation_from(edges, random_partials(len(edges), rng)), beta(*shape))


def city(rng: np.random.Generator) -> Copula:
    """Two-way streets on a grid, and a ring road through its corners, whose segments come first.

    Two segments interact if one leads into the other, U-turns aside. The ring's segments
    interact only with streets: no Gaussian law also has 0.3 between them.
    """
    junctions = np.arange(_GRID_SIDE**2).reshape(_GRID_SIDE, _GRID_SIDE)
    ring = junctions[[0, 0, -1, -1, 0], [0, -1, -1, 0, 0]]
    roads = [road for line in (ring, *junctions, *junctions.T) for road in pairwise(line)]
    segments = [way for start, end in roads for way in ((start, end), (end, start))]
    edges = np.array(
        [
            (i, j)
            for (i, first), (j, second) in combinations(enumerate(segments), 2)
            if j >= RING_SEGMENTS and (first[1] == second[0]) != (second[1] == first[0])
        ]
    )
    ramps = edges[:, 0] < RING_SEGMENTS
    partials = np.where(ramps, _RING_PARTIAL, random_partials(len(edges), rng))
    return Copula(edges, correlation_from(edges, partials, ramps), bimodal_travel_times())
