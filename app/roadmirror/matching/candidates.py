"""The places on the roads that a waypoint may have been taken at."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.matching.cleaning import Waypoints
from roadmirror.matching.road_index import CELL_M, COST_UNIT, ROW_STRIDE, Pieces

MAX_CANDIDATES = 16
_MIN_RADIUS_M = 50.0
_RADIUS_ERRORS = 4.0
_CROSSWISE_COST = 1.5  # for a heading at a right angle to the road; twice that against it
# A good fix is evidence against a tunnel. Its cost grows with the distance from the last fix, so
# that it outweighs what the tunnel's faster road saves over that distance.
_UNDERGROUND_COST_PER_M, _MOST_UNDERGROUND_COST = 0.02, 12.0


class Candidates(NamedTuple):
    """Each waypoint's places, the likeliest first. Each column is ``(W, MAX_CANDIDATES)``."""

    piece: Ints  # -1 after the last
    offset_m: Floats  # from the segment's start
    cost: Floats  # in ``COST_UNIT``; infinite after the last


def find_candidates(pieces: Pieces, waypoints: Waypoints) -> Candidates:
    """The nearest point of each nearby stretch, costed by Gaussian error and by heading."""
    shape = len(waypoints.position), MAX_CANDIDATES
    found = Candidates(np.full(shape, -1, np.int32), np.zeros(shape), np.full(shape, np.inf))
    radius_m = np.maximum(_RADIUS_ERRORS * waypoints.error_m, _MIN_RADIUS_M)
    reach_m = (radius_m + CELL_M / 2)[:, None]  # Pieces are indexed by their middles.
    low, high = (
        ((waypoints.position + side * reach_m) // CELL_M).astype(np.int64) for side in (-1, 1)
    )
    step_m = np.hypot(*(waypoints.position - np.roll(waypoints.position, 1, axis=0)).T)
    underground = np.minimum(_UNDERGROUND_COST_PER_M * step_m, _MOST_UNDERGROUND_COST)
    _scan(pieces, waypoints, underground * waypoints.joined, radius_m, low, high, found)
    return found


def least_cost(pieces: Pieces, position: Floats, error_m: Floats) -> Floats:
    """The cost of the nearest road to each ``(F, 2)`` position; infinite if none is near."""
    none = np.zeros(len(position))
    alone = Waypoints(
        position,
        error_m,
        heading=np.zeros_like(position),
        elapsed_s=none,
        joined=none.astype(bool),
        resume_on=none.astype(np.int64),
        step_ms=none.astype(np.int64),
    )
    return find_candidates(pieces, alone).cost[:, 0]


@kernel
def _scan(
    pieces: Pieces,
    waypoints: Waypoints,
    underground: Floats,
    radius_m: Floats,
    low: Ints,
    high: Ints,
    found: Candidates,
) -> None:
    """Fill ``found`` from the pieces within ``radius_m[w]`` of each waypoint ``w``.

    ``low`` and ``high`` are ``(W, 2)``: the column and row of the first and last cell to look in.
    ``underground`` is ``(W,)``: the extra cost of a piece that lies below a street.
    """
    for w in range(len(low)):
        heading_x, heading_y = waypoints.heading[w, 0], waypoints.heading[w, 1]
        certainty = np.hypot(heading_x, heading_y)
        for row in range(low[w, 1], high[w, 1] + 1):
            first = np.searchsorted(pieces.cell, row * ROW_STRIDE + low[w, 0])
            for piece in range(first, len(pieces.cell)):
                if pieces.cell[piece] > row * ROW_STRIDE + high[w, 0]:
                    break
                x = waypoints.position[w, 0] - pieces.start[piece, 0]
                y = waypoints.position[w, 1] - pieces.start[piece, 1]
                east, north = pieces.direction[piece, 0], pieces.direction[piece, 1]
                along_m = min(max(x * east + y * north, 0.0), pieces.length_m[piece])
                away_m2 = (x - along_m * east) ** 2 + (y - along_m * north) ** 2
                if away_m2 <= radius_m[w] ** 2:
                    cost = away_m2 / (2 * waypoints.error_m[w] ** 2)
                    cost += _CROSSWISE_COST * (certainty - heading_x * east - heading_y * north)
                    cost += underground[w] * pieces.below_a_street[piece]
                    offset_m = pieces.offset_m[piece] + along_m
                    _offer(found, w, pieces.stretch, piece, offset_m, np.rint(COST_UNIT * cost))


@borrowing
def _offer(
    found: Candidates, w: int, stretch: Ints, piece: int, offset_m: float, cost: float
) -> None:
    """Insert a candidate into waypoint ``w``'s row of ``found``, which is sorted by cost.

    It replaces a costlier candidate on the same stretch, or the costliest of a full row.
    ``stretch`` is ``Pieces.stretch``.
    """
    slot = 0
    while (
        slot < MAX_CANDIDATES - 1
        and found.piece[w, slot] >= 0
        and stretch[found.piece[w, slot]] != stretch[piece]
    ):
        slot += 1
    if cost >= found.cost[w, slot]:
        return
    while slot > 0 and cost < found.cost[w, slot - 1]:
        found.piece[w, slot] = found.piece[w, slot - 1]
        found.offset_m[w, slot] = found.offset_m[w, slot - 1]
        found.cost[w, slot] = found.cost[w, slot - 1]
        slot -= 1
    found.piece[w, slot], found.offset_m[w, slot], found.cost[w, slot] = piece, offset_m, cost
