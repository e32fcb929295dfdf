"""What different witnesses share: each segment's noise, the graph, and the areas' usual range.

A vehicle's times on consecutive segments are often one measurement shared out, so they say nothing
of the road. Every product here is between two different witnesses.
"""

from dataclasses import replace

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.couplings import ising_graph, spanning_forests
from roadmirror.calibration.geography import CandidatePairs
from roadmirror.calibration.threads import THREADS, in_threads
from roadmirror.compiled import kernel
from roadmirror.engine.area_delays import AreaDelays, Tier
from roadmirror.engine.votes import LIVE_MS, as_votes
from roadmirror.ising.graph import IsingGraph
from roadmirror.model.model import Model
from roadmirror.model.variation import (
    ASSUMED_NOISE,
    CITY,
    DISTRICT,
    LEAST_CONSENSUS,
    SENSOR,
    VEHICLE,
    Variation,
)
from roadmirror.network.adjacency import as_matrix
from roadmirror.observations.batch import Observations

_TOGETHER_MS = 20 * 60_000  # Two rows this close in time have met the same traffic.
_PARTNERS = 3  # A row is multiplied with this many before it and after it. More would add little.
_MOST_ROWS_A_PAIR = 3000
_SCORE_VARIANCE = np.pi**2 / 3  # of the log-odds of a rank
_LEAST_SHARE = 0.02  # of a witness's variance, that others share
_LEAST_OBSERVED = 100  # With fewer rows, a segment is compared only with those that it joins.
_PRIOR_PRODUCTS = 10.0  # what a prior is worth, in products between witnesses that have no noise
ADJACENT_CORRELATION = 0.8
_WINDOWS = 24
# The shares of the history that count as ordinary, for the city and for a district. The city's is
# low enough that one snowy day among four does not make the next snowy day ordinary.
_ORDINARY_SHARES = 0.7, 0.95
# Two witnesses of one moment share more than the pairs that are measured, which lie minutes apart.
# The readout also does best if votes pin a little too firmly, since it can take that back.
_NOISE_SCALE = 0.4


class Sharing:
    """Measures how far different witnesses agree, from the mean products of their scores.

    Each row is scored against profiles that lack its day. On one segment, the mean product is the
    *share* of a witness's variance that is real traffic. Between two, it gives their correlation.
    """

    def __init__(self, model: Model, rows: Observations, score: Floats, fold: Ints) -> None:
        """The rows are sorted by segment and then time."""
        self._size = size = len(model.network)
        self._starts = np.searchsorted(rows.segment, np.arange(size + 1, dtype=np.int32))
        centred = (score - score.sum() / (len(score) + 100)) / np.float32(_SCORE_VARIANCE**0.5)
        self._rows, self._score, self._fold = rows, centred.astype(np.float32), fold
        observed = np.flatnonzero(np.diff(self._starts) >= _LEAST_OBSERVED)
        self._candidates = CandidatePairs.of(model.network, observed)
        self._between = self._products(self._candidates.pairs)

        # A segment's share is shrunk to its neighbours', and theirs to the city's for their kind.
        own = self._products(np.repeat(np.arange(size, dtype=np.int32), 2).reshape(size, 2)).sum(
            axis=0
        )
        is_timed, share = model.profiles.row >= 0, np.empty(size)
        following = as_matrix(size, self._candidates.pairs[self._candidates.adjacent]).astype(float)
        for kind, among in ((VEHICLE, ~is_timed), (SENSOR, is_timed)):
            city = max(
                float(_shrunk(own[among].sum(axis=0), 1 / (1 + ASSUMED_NOISE[kind]))), _LEAST_SHARE
            )
            nearby = _shrunk(
                following @ (own * among[:, None]) / 2, city, _PRIOR_PRODUCTS / city**2
            )
            share[among] = np.maximum(_shrunk(own, nearby, _PRIOR_PRODUCTS / city**2), city / 4)[
                among
            ]
        self._share = share

    def variation(self) -> Variation:
        """Each segment's noise by kind of witness: the unshared variance over the shared."""
        rows, share, is_read = self._rows, self._share, self._rows.vehicle == 0
        noise = np.empty((self._size, 2), np.float32)
        for kind, among in ((VEHICLE, ~is_read), (SENSOR, is_read)):
            segment, squares = rows.segment[among], self._score[among] ** 2
            vehicles = np.sqrt(np.minimum(rows.count[among], 100)) if kind == SENSOR else None
            sums = [np.bincount(segment, by, self._size) for by in (None, squares, vehicles)]
            own = np.maximum((sums[1] + 10) / (sums[0] + 10) - share, 0.05) / share
            own *= _NOISE_SCALE * (sums[2] + 1) / (sums[0] + 1)
            # Where a kind was never seen, a sensor is taken to be good and a vehicle to be noisy.
            unseen = (np.minimum if kind == SENSOR else np.maximum)(own, ASSUMED_NOISE[kind])
            noise[:, kind] = (
                np.where(sums[0] > 0, own, unseen) if len(segment) else ASSUMED_NOISE[kind]
            )
        return replace(Variation.assumed(self._size), noise=noise)

    def graph(self, without_fold: int) -> IsingGraph:
        """The Ising graph without one fold. With no rows, consecutive segments are coupled."""
        pairs, adjacent = self._candidates
        kept = [fold for fold in range(len(self._between)) if fold != without_fold]
        sums, shares = self._between[kept].sum(axis=0), self._share[pairs].prod(axis=1)
        sums *= np.column_stack([shares, np.sqrt(shares)])  # as if the witnesses had no noise
        usual = float(np.clip(_shrunk(sums[adjacent].sum(axis=0), ADJACENT_CORRELATION), 0.1, 1))
        correlation = _shrunk(sums, adjacent * usual, 4 * _PRIOR_PRODUCTS).clip(0.1 * adjacent, 1)
        return ising_graph(spanning_forests(self._size, pairs, correlation))

    def _products(self, pairs: Ints) -> Floats:
        rows, folds = self._rows, int(self._fold.max(initial=0)) + 1
        given = self._starts, rows.time_ms, rows.vehicle, self._score, self._fold, folds
        parts = in_threads(lambda some: _products(*given, some), np.array_split(pairs, 4 * THREADS))
        return np.concatenate(list(parts), axis=1)


def _shrunk(sums: Floats, prior: Floats | float, worth: float = _PRIOR_PRODUCTS) -> Floats:
    """The mean product, shrunk to a prior. ``sums`` holds a count and a sum in each row."""
    count, total = sums.T
    return np.asarray((total + worth * prior) / (count + worth))


@kernel
def _products(
    starts: Ints, time_ms: Ints, vehicle: Ints, score: Floats, fold: Ints, folds: int, pairs: Ints
) -> Floats:
    """``(folds, pairs, 2)``: the count and the sum of products of scores at about one time."""
    sums = np.zeros((folds, len(pairs), 2), np.float32)
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        begin, near, end = starts[second], starts[second], starts[second + 1]
        step = 1 + (starts[first + 1] - starts[first]) // _MOST_ROWS_A_PAIR
        for row in range(starts[first], starts[first + 1], step):
            while near < end and time_ms[near] < time_ms[row]:
                near += 1
            count = total = np.float32(0)
            own, own_ms = vehicle[row], time_ms[row]
            for other in range(max(near - _PARTNERS, begin), min(near + _PARTNERS, end)):
                at = np.uint64(other)  # Which rows count cannot be guessed, so no branch asks.
                another = (other != row) & ((vehicle[at] != own) | (own == 0))
                counts = np.float32(another & (abs(time_ms[at] - own_ms) <= _TOGETHER_MS))
                count, total = count + counts, total + counts * score[at]
            sums[fold[row], pair, 0] += count
            sums[fold[row], pair, 1] += total * score[row]
    return sums


def usual_areas(
    variation: Variation, folds: list[tuple[Model, Bools]], rows: Observations
) -> Variation:
    """Add the areas' centre and usual range, as some windows of the history show them.

    Each fold is a model, and the rows that it was fitted without.
    """
    windows = []
    for model, own in folds:
        own_rows = np.flatnonzero(own)
        block_of = rows.time_ms[own_rows] // LIVE_MS
        blocks = np.random.default_rng(0).permutation(np.unique(block_of))
        for block in blocks[: -(-_WINDOWS // len(folds))]:
            votes = as_votes(model, rows[own_rows[block_of == block]])
            slot, level = int(votes["slot"].max()), np.zeros(len(model.network), np.float32)
            areas = AreaDelays(model, votes, level, slot)
            areas.seal()
            windows.append((areas, slot))
    weight, total = np.sum([areas.totals() for areas, _ in windows], axis=0)
    centre = round(float(total / (weight + 10)), 4)
    tiers = np.concatenate([areas.tiers(slot, centre) for areas, slot in windows], axis=-1)
    city, district = map(Tier._make, tiers)
    ranges = [
        np.quantile(abs(delay), share, weights=heard + 1e-9, method="inverted_cdf")
        for delay, heard, share in (
            (city.delay, city.heard, _ORDINARY_SHARES[CITY]),
            (district.delay - city.delay, district.heard, _ORDINARY_SHARES[DISTRICT]),
        )
    ]
    of_city, of_district = np.maximum(ranges, variation.usual_range).round(4).tolist()
    usual, model = (of_city, of_district), folds[0][0]
    sensed = len(model.profiles.timed) / max(int(np.count_nonzero(model.visits)), 1)
    consensus = round(float(np.interp(sensed, [0, 1], LEAST_CONSENSUS)), 2)
    return replace(variation, centre=centre, usual_range=usual, least_consensus=consensus)
