"""Orders a graph's spins and messages for the caches, the vector units and the cores.

- Reverse Cuthill-McKee puts neighbours close together, and cuts the order into *blocks* that
  fit in a core's cache.
- Blocks that share no edge form a *round*, and can be updated by different threads.
- Within a block, spins of one colour (no two are neighbours) and one degree form a *run*. A run's
  outgoing messages are a dense ``(degree, width)`` table, so its spins are the lanes of a vector.

A sweep is thus a Gauss-Seidel sweep in a fixed order, whatever the number of threads.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from roadmirror.arrays import Ints
from roadmirror.compiled import kernel

BLOCK_SPINS = 4096
RUN_SPINS = 256


class Layout(NamedTuple):
    """Index arrays, all uint32. A *place* is a spin's position in the solver's order."""

    spin: Ints  # by place: the caller's number for the spin
    place: Ints  # by spin: its place
    run_of: Ints  # by place: its run
    run_start: Ints  # by run: its first place; a last entry marks the end
    run_message: Ints  # by run: its first outgoing message
    run_degree: Ints  # by run: the number of neighbours that each of its spins has
    block_start: Ints  # by block: its first run; a last entry marks the end
    round_start: Ints  # by round: its first block; a last entry marks the end
    touching: Ints  # (blocks, blocks): 1 if two blocks share an edge, or are the same
    reverse: Ints  # by message: the one that goes the other way
    receiver: Ints  # by message: the place that it goes to
    edge: Ints  # by message: the caller's number for the edge


def lay_out(size: int, edges: Ints) -> Layout:
    """Lay out a graph of ``size`` spins, whose ``edges`` have the shape ``(E, 2)``."""
    sender, receiver = np.concatenate([edges, edges[:, ::-1]]).T
    neighbours = _adjacency(size, sender, receiver)
    nearby_first = reverse_cuthill_mckee(neighbours, symmetric_mode=True)
    colour = _colour(neighbours, nearby_first)
    degree = np.bincount(sender, minlength=size)

    block = _inverse(nearby_first) // BLOCK_SPINS
    blocks = int(block.max()) + 1
    crossing = block[sender] != block[receiver]
    touching = _adjacency(blocks, block[sender[crossing]], block[receiver[crossing]])
    block_round = _colour(touching, np.arange(blocks))
    by_round = np.argsort(block_round, kind="stable")
    block = _inverse(by_round)[block]

    kind = (block.astype(np.int64) * (colour.max() + 1) + colour) * (degree.max() + 1) + degree
    spin = nearby_first[np.argsort(kind[nearby_first], kind="stable")]
    place = _inverse(spin)

    opens_run = _count_within(kind[spin]) % RUN_SPINS == 0
    run_of = np.cumsum(opens_run) - 1
    run_start = np.append(np.flatnonzero(opens_run), size)
    run_degree, run_width = degree[spin[opens_run]], np.diff(run_start)
    run_message = np.cumsum(run_degree * run_width) - run_degree * run_width

    position = _message_positions(place[sender], run_of, run_start, run_message)
    at_position = _inverse(position)
    columns = (
        spin,
        place,
        run_of,
        run_start,
        run_message,
        run_degree,
        np.searchsorted(block[spin[opens_run]], np.arange(blocks + 1)),
        np.append(0, np.cumsum(np.bincount(block_round))),
        (touching.toarray() | np.eye(blocks, dtype=bool))[np.ix_(by_round, by_round)],
        np.roll(position, len(edges))[at_position],
        place[receiver[at_position]],
        at_position % max(len(edges), 1),
    )
    return Layout(*(column.astype(np.uint32) for column in columns))


def _adjacency(size: int, sender: Ints, receiver: Ints) -> "csr_array[np.bool_]":
    return csr_array((np.ones(len(sender), np.bool_), (sender, receiver)), shape=(size, size))


def _inverse(permutation: Ints) -> Ints:
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation), dtype=np.int32)
    return inverse


def _count_within(groups: Ints) -> Ints:
    """Count 0, 1, 2, ... along the array, starting again whenever its value changes."""
    index = np.arange(len(groups))
    return index - np.maximum.accumulate(np.where(np.diff(groups, prepend=-1) != 0, index, 0))


def _colour(neighbours: "csr_array[np.bool_]", order: Ints) -> Ints:
    columns = (neighbours.indptr, neighbours.indices, order)
    return _greedy_colours(*(column.astype(np.int32, copy=True) for column in columns))


@kernel
def _greedy_colours(start: Ints, neighbour: Ints, order: Ints) -> Ints:
    """Give each node, in ``order``, the lowest colour that none of its neighbours has.

    The neighbours of node i are ``neighbour[start[i] : start[i + 1]]``.
    """
    colour = np.full(len(order), len(order), np.int32)
    taken_near = np.full(len(order) + 1, -1, np.int32)
    for node in order:
        for other in neighbour[start[node] : start[node + 1]]:
            taken_near[colour[other]] = node
        lowest = 0
        while taken_near[lowest] == node:
            lowest += 1
        colour[node] = lowest
    return colour


@kernel
def _message_positions(sender: Ints, run_of: Ints, run_start: Ints, run_message: Ints) -> Ints:
    """Each message's index in the solver's arrays, ``(2E,)``, given the place of its sender.

    The k-th message of a spin goes in row k of its run's table.
    """
    sent = np.zeros(len(run_of), np.int32)
    position = np.empty(len(sender), np.int32)
    for message, place in enumerate(sender):
        run = run_of[place]
        width = run_start[run + 1] - run_start[run]
        position[message] = run_message[run] + sent[place] * width + place - run_start[run]
        sent[place] += 1
    return position
