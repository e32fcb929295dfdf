"""The places on the roads that a waypoint may have been taken at."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.matching.cleaning import Waypoints
from roadmirror.matching.road_index import COST_UNIT, Pieces, pieces_near, rows_near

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
    """The nearest point of each nearby limb, costed by Gaussian error and by heading."""
    return Candidates(*_scan(pieces, waypoints))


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
def _scan(pieces: Pieces, waypoints: Waypoints) -> tuple[Ints, Floats, Floats]:
    """The columns of ``Candidates``, from the pieces within a radius of each waypoint."""
    position, shape = waypoints.position, (len(waypoints.position), MAX_CANDIDATES)
    found = Candidates(np.full(shape, -1, np.int32), np.zeros(shape), np.full(shape, np.inf))
    for w in range(len(position)):
        east_m, north_m = position[w, 0], position[w, 1]
        heading_x, heading_y = waypoints.heading[w, 0], waypoints.heading[w, 1]
        certainty = np.hypot(heading_x, heading_y)
        radius_m = max(_RADIUS_ERRORS * waypoints.error_m[w], _MIN_RADIUS_M)
        step_m = np.hypot(east_m - position[w - 1, 0], north_m - position[w - 1, 1])
        underground = min(_UNDERGROUND_COST_PER_M * step_m, _MOST_UNDERGROUND_COST)
        underground *= waypoints.joined[w]
        for row in rows_near(pieces, north_m, radius_m):
            for piece in pieces_near(pieces, row, east_m, radius_m):
                x, y = east_m - pieces.start[piece, 0], north_m - pieces.start[piece, 1]
                east, north = pieces.direction[piece, 0], pieces.direction[piece, 1]
                along_m = min(max(x * east + y * north, 0.0), pieces.length_m[piece])
                away_m2 = (x - along_m * east) ** 2 + (y - along_m * north) ** 2
                if away_m2 <= radius_m**2:
                    cost = away_m2 / (2 * waypoints.error_m[w] ** 2)
                    cost += _CROSSWISE_COST * (certainty - heading_x * east - heading_y * north)
                    cost += underground * pieces.below_a_street[piece]
                    offset_m = pieces.offset_m[piece] + along_m
                    _offer(found, w, pieces.limb, piece, offset_m, np.rint(COST_UNIT * cost))
    return found.piece, found.offset_m, found.cost


@borrowing
def _offer(found: Candidates, w: int, limb: Ints, piece: int, offset_m: float, cost: float) -> None:
    """Insert a candidate into waypoint ``w``'s row of ``found``, which is sorted by cost.

    It replaces a costlier candidate on the same limb, or the costliest of a full row.
    ``limb`` is ``Pieces.limb``.
    """
    slot = 0
    while (
        slot < MAX_CANDIDATES - 1
        and found.piece[w, slot] >= 0
        and limb[found.piece[w, slot]] != limb[piece]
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
