"""The paper's own model of a road network: one cdf a segment, no memory, Bethe couplings.

The paper takes its graph as given. Here it is chosen as for the default method, but from readings
of the same slot only, and with correlations of either sign.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.blank import blank_model, describe, slot_ms_of
from roadmirror.calibration.couplings import spanning_forests
from roadmirror.calibration.geography import CandidatePairs
from roadmirror.calibration.history import HistorySource, Progress, no_progress
from roadmirror.calibration.quantiles import grouped_quantiles, measured_free_flow
from roadmirror.calibration.traversals import Traversals
from roadmirror.calibration.typical import count_witnesses
from roadmirror.compiled import kernel
from roadmirror.errors import InputError
from roadmirror.ising.bethe import BetheModel
from roadmirror.ising.encoding import Decoding, Encoding, decoding_for
from roadmirror.ising.pairs import PairFit, PairSamples, fit_pairs
from roadmirror.model.calendar import DEFAULT_SLOT_MS, PERIODS, WEEKEND, Calendar
from roadmirror.model.means import Means
from roadmirror.model.model import Model
from roadmirror.model.paper_rule import PaperRule, paper_variation
from roadmirror.model.profiles import Profiles, encode, mean_of, packed, unpacked
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

_LEAST_SAMPLES = 30  # with fewer, p11 lands on a bound by chance
_MOST_SAMPLES = 2_000  # these fix p11 to about 0.005
_READINGS_FOR_A_CDF = 12  # a segment leans on its speed limit by exp(-readings / this)
_EDGES_AT_A_TIME = 512


def calibrate_paper(
    network: Network,
    history: HistorySource | None,
    timezone: str,
    slot_ms: int | None = None,
    progress: Progress | None = None,
    weekend: tuple[int, ...] = WEEKEND,
    holidays: frozenset[int] = frozenset(),
    *,
    encoding: Encoding = Encoding.CDF,
    decoding: Decoding | None = None,
    pairs: PairFit = PairFit.L1,
) -> Model:
    """Like ``calibrate``. Every marginal is 1/2, so the model has couplings and no fields."""
    rule = PaperRule(encoding, decoding_for(encoding, decoding))
    if history is None:
        raise InputError("The paper's method learns everything from a history. Give --history.")
    calendar = Calendar(timezone, slot_ms or DEFAULT_SLOT_MS, weekend, holidays)
    progress = progress if progress and history.in_this_process else no_progress
    return history.run(partial(_calibrate, network, calendar, not slot_ms, rule, pairs, progress))


def _calibrate(
    network: Network,
    calendar: Calendar,
    infer_slot: bool,
    rule: PaperRule,
    pair_fit: PairFit,
    progress: Progress,
    observations: Observations,
) -> Model:
    calendar = replace(calendar, slot_ms=slot_ms_of(observations)) if infer_slot else calendar
    size, blank = len(network), blank_model(network, calendar)
    traversals = Traversals.of(replace(observations, vehicle=0 * observations.vehicle), blank)
    rows, slot = traversals.rows[traversals.by_segment], traversals.slot[traversals.by_segment]
    log_time = np.log(rows.travel_time_s)
    knots, visits = grouped_quantiles(rows.segment, log_time, size)
    leaning = np.exp(-visits / _READINGS_FOR_A_CDF, dtype=np.float32)[:, None]
    knots += leaning * (blank.knots(np.arange(size), 0) - knots)
    score, starts = encode(knots[rows.segment], log_time), np.append(0, visits.cumsum())

    candidates = CandidatePairs.of(network, np.flatnonzero(visits >= _LEAST_SAMPLES)).pairs
    edges = spanning_forests(size, candidates, _strengths(starts, slot, score, candidates)).edges
    if not len(edges):
        raise InputError(
            f"The paper's method needs segments that vary together in at least {_LEAST_SAMPLES} "
            "shared slots, and this history has none. Give more history, or use the default method."
        )
    p11 = []
    for first in range(0, len(edges), _EDGES_AT_A_TIME):
        samples = _samples(starts, slot, expit(score), edges[first : first + _EDGES_AT_A_TIME])
        p11.append(fit_pairs(samples, rule.encoding, rule.decoding, pair_fit))
        progress("Fitting pairs", min((first + _EDGES_AT_A_TIME) / len(edges), 1))
    bethe = BetheModel(np.full(size, 0.5), edges, np.concatenate(p11))
    alpha, steps = bethe.critical_alpha(), packed(np.log(mean_of(knots)))

    choices = {"encoding": rule.encoding, "decoding": rule.decoding, "pairs": pair_fit}
    summary = {
        "method": "paper",
        "history": describe(traversals, size),
        "edges": len(edges),
        "parameters": {**{k: v.value for k, v in choices.items()}, "alpha": round(alpha, 4)},
    }
    period_rows = np.bincount(traversals.period, minlength=PERIODS)
    every = np.ones(len(traversals), np.bool_)
    witnesses = count_witnesses(traversals.rows.segment, traversals.rows.vehicle, every, size)
    table, visits = np.tile(steps, (PERIODS, 1)), visits.astype(np.int32)
    means = Means(table, visits, witnesses, period_rows, blank.means.prior_s, ignorance=0.0)
    model = replace(
        blank,
        means=means,
        profiles=Profiles.of_shape(knots - unpacked(steps)[:, None]),
        variation=paper_variation(size),
        graph=bethe.graph(alpha),
        paper=rule,
        summary=blank.summary | summary,
    )
    return replace(model, free_flow_s=measured_free_flow(model))


@kernel
def _strengths(starts: Ints, slot: Ints, score: Floats, pairs: Ints) -> Floats:
    """The size of each pair's correlation in the slots that both have, or 0 if they are too few."""
    strengths = np.zeros(len(pairs))
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        other, end = starts[second], starts[second + 1]
        shared = product = ours = theirs = 0.0
        for row in range(starts[first], starts[first + 1]):
            while other < end and slot[other] < slot[row]:
                other += 1
            if other < end and slot[other] == slot[row]:
                shared, product = shared + 1, product + score[row] * score[other]
                ours, theirs = ours + score[row] ** 2, theirs + score[other] ** 2
        if shared >= _LEAST_SAMPLES:
            trust = shared / (shared + _LEAST_SAMPLES)
            strengths[pair] = trust * abs(product) / np.sqrt(ours * theirs + 1e-9)
    return strengths


def _samples(starts: Ints, slot: Ints, ranks: Floats, edges: Ints) -> PairSamples:
    rows = []
    for edge in edges:
        first, second = (slot[starts[end] : starts[end + 1]] for end in edge)
        _, *shared = np.intersect1d(first, second, assume_unique=True, return_indices=True)
        together = np.array(shared) + starts[edge, None]
        rows.append(together[:, :: 1 + together.shape[1] // _MOST_SAMPLES])
    return PairSamples(
        np.repeat(np.arange(len(edges)), [together.shape[1] for together in rows]),
        ranks[np.hstack(rows)],
        np.full((2, len(edges)), 0.5),
    )
