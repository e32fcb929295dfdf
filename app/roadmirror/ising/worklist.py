"""Mirror BP after a small change: only the spins that the change reaches are updated.

The sweeps' layout scatters one spin's messages over many cache lines. So the work list has a table
of its own, with each spin's edges side by side, and asks for memory a few spins before it is due.
"""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel, prefetch
from roadmirror.ising.kernels import FACTORS_PER_LOG, SolverArrays, message, spin_odds
from roadmirror.ising.layout import Layout
from roadmirror.vector_math import log

_AHEAD = 4  # spins between one step of fetching and the next
_LINK = np.dtype(
    [
        ("out", "u4"),  # the message that goes out along the edge
        ("back", "u4"),
        ("receiver", "u4"),
        ("weight", "f4"),
        ("passed_on", "f4"),  # at most this share of a change: the receiver's largest tanh |J|
    ]
)


class Neighbours(NamedTuple):
    start: Ints  # by place, and one more: its first row of the table
    table: np.ndarray

    @classmethod
    def of(cls, layout: Layout, weights: Floats) -> "Neighbours":
        sender, size = layout.receiver[layout.reverse], len(layout.spin)
        strongest = np.zeros(size, np.float32)
        np.maximum.at(strongest, sender, abs(weights - 1) / (weights + 1))
        table = np.empty(len(sender), _LINK)
        table["out"] = out = np.argsort(sender, kind="stable")
        table["back"], table["receiver"] = layout.reverse[out], layout.receiver[out]
        table["weight"], table["passed_on"] = weights[out], strongest[table["receiver"]]
        start = np.append(0, np.cumsum(np.bincount(sender, minlength=size)))
        return cls(start.astype(np.uint32), table)


@kernel
def spread(
    neighbours: Neighbours,
    state: SolverArrays,
    changed: Ints,
    damping: np.float32,
    tolerance: np.float32,
    budget: int,
) -> bool:
    """Update the ``changed`` places and those that they move. False if the budget ran out first.

    A spin joins the list once its ``unsent`` sum of changes passes the tolerance. That sum outlives
    the call, so small changes cannot build up unseen.
    """
    # No array is taken from a tuple or passed on in the loop: Numba would count references there.
    (start, table), (_, messages, offset, freedom, incoming, unsent) = neighbours, state
    queue = np.empty(len(changed) + budget + len(unsent), np.uint32)
    head, tail = 0, len(changed)
    queue[:tail] = changed
    unsent[changed] = np.inf
    while head < min(tail, budget):
        if head + 3 * _AHEAD < tail:
            soon, later = queue[head + _AHEAD], queue[head + 2 * _AHEAD]
            prefetch(start, queue[head + 3 * _AHEAD])
            prefetch(offset, later)
            prefetch(freedom, later)
            for row in range(start[later], start[later + 1] + 2, 3):
                prefetch(table, row)
            for row in range(start[soon], start[soon + 1]):
                prefetch(messages, table[row]["out"])
                prefetch(messages, table[row]["back"])
                prefetch(unsent, table[row]["receiver"])
                prefetch(incoming, table[row]["receiver"])

        place = queue[head]
        first, end = start[place], start[place + 1]
        total, product = np.float32(0), np.float32(1)
        for row in range(first, end):
            product *= messages[table[row]["back"]]
            if row + 1 == end or (row + 1 - first) % FACTORS_PER_LOG == 0:
                total, product = total + log(product), np.float32(1)
        incoming[place] = total
        odds, left = spin_odds(offset[place], freedom[place], total), np.float32(0)
        for row in range(first, end):
            link = table[row]
            old, receiver = messages[link["out"]], link["receiver"]
            new, change = message(odds, messages[link["back"]], link["weight"], old, damping)
            # This is log(new / old) for any step so small that the receiver is not updated.
            step, before = np.float32(2) * (new - old) / (new + old), unsent[receiver]
            after = before + abs(step) * link["passed_on"]
            messages[link["out"]], unsent[receiver], queue[np.uint64(tail)] = new, after, receiver
            incoming[receiver] += step
            tail += (before <= tolerance) & (after > tolerance)
            left = max(left, damping * change)  # a damped message has gone only part of its way
        head, unsent[place], queue[np.uint64(tail)] = head + 1, left, place
        tail += int(left > tolerance)
    return head == tail
