"""Calibration's kernels, each against a slow and obvious twin."""

import itertools

import numpy as np
import pytest

from roadmirror.calibration import corrections, couplings
from roadmirror.calibration.couplings import ising_graph, spanning_forests
from roadmirror.calibration.quantiles import quantiles
from roadmirror.calibration.sharing import _products
from roadmirror.calibration.training import train
from roadmirror.engine.readout import weigh
from roadmirror.engine.terms import FACTS, LEAST_SHIFT, MOST_SHIFT, WIDER, Inputs
from roadmirror.model.profiles import KNOT_LEVELS
from roadmirror.model.readout_layout import OUTPUTS, TERMS


def test_weighted_quantiles_agree_with_interpolation():
    rng = np.random.default_rng(0)
    values, weights = np.sort(rng.normal(size=200)), rng.exponential(size=200)
    knots = quantiles(np.array([0, 0, 3, 200]), values.astype("f4"), weights.astype("f4"))
    for found, rows in zip(knots[1:], (slice(3), slice(3, None)), strict=True):
        ranks = (np.cumsum(weights[rows]) - weights[rows] / 2) / weights[rows].sum()
        np.testing.assert_allclose(found, np.interp(KNOT_LEVELS, ranks, values[rows]), atol=1e-4)


def test_products_agree_with_a_loop_over_all_pairs_of_different_witnesses():
    rng = np.random.default_rng(1)
    segment, step = np.nonzero(rng.random((4, 60)) < 0.6)
    time_ms, vehicle = 600_000 * step, rng.integers(3, size=len(step))
    scores, pairs = rng.normal(size=len(step)).astype("f4"), np.array([(0, 0), (0, 1), (2, 1)])
    starts = np.searchsorted(segment, np.arange(5))
    (sums,) = _products(starts, time_ms, vehicle, scores, 0 * step, 1, pairs)
    for pair, found in zip(pairs, sums, strict=True):
        products = [
            scores[i] * scores[j]
            for i, j in itertools.product(*(np.flatnonzero(segment == end) for end in pair))
            if i != j and abs(step[i] - step[j]) <= 2 and not vehicle[i] == vehicle[j] != 0
        ]
        np.testing.assert_allclose(found, [len(products), sum(products)], atol=1e-3)


@pytest.fixture
def skeleton():
    pairs = np.array(list(itertools.combinations(range(30), 2)))
    return spanning_forests(30, pairs, np.random.default_rng(2).uniform(0.3, 0.9, len(pairs)))


def test_the_forests_are_disjoint_spanning_and_ever_weaker(skeleton):
    assert len(np.unique(skeleton.edges, axis=0)) == 3 * 29
    strengths = [skeleton.correlation[skeleton.forest == number].sum() for number in range(3)]
    assert strengths == sorted(strengths, reverse=True)


@pytest.mark.parametrize("alpha", [2, 6, 100])
def test_couplings_stay_below_the_instability_however_strong_they_are_asked(
    skeleton, alpha, monkeypatch
):
    monkeypatch.setattr(couplings, "_ALPHA", alpha)
    strength = np.tile(np.tanh(ising_graph(skeleton).couplings), 2)
    sender, receiver = np.concatenate([skeleton.edges, skeleton.edges[:, ::-1]]).T
    onward = (sender[:, None] == receiver) & (receiver[:, None] != sender)
    assert 0.5 < np.abs(np.linalg.eigvals(onward * strength)).max() < 1


def test_the_slopes_of_the_median_agree_with_finite_differences():
    rng, size = np.random.default_rng(3), 50
    facts = np.zeros((FACTS, size), np.float32)
    facts[[LEAST_SHIFT, MOST_SHIFT, WIDER]] = [[-99], [99], [1]]
    terms, outputs = (rng.normal(size=(n, size)).astype("f4") for n in (TERMS, OUTPUTS))
    inputs, truth = Inputs(terms, terms[:0], facts), np.full((size, 3), 50, np.float32)
    moves = weigh(inputs, outputs)
    slopes = corrections._readout_slopes(inputs, outputs, moves, truth)
    outputs[2] += 0.001
    change = moves[0] - weigh(inputs, outputs)[0]  # the truth lies above every estimate
    np.testing.assert_allclose(change / 0.001, slopes[2], atol=0.01)


def test_training_learns_a_function_and_says_nothing_far_from_its_cases():
    inputs = np.random.default_rng(0).uniform(-1, 1, (2, 5000)).astype(np.float32)
    truth = 1 + abs(inputs[0]) - inputs[1] / 2
    settings = {"steps": 600, "batch": 64, "weight_decay": 0.0, "members": 2}
    learnt = train(
        inputs.T.copy(), (16, 8, 1), lambda cases, outputs: outputs - truth[cases], **settings
    )
    assert abs(learnt(inputs)[0] - truth).mean() < 0.02
    assert abs(learnt(inputs + np.float32([[9], [0]]))).max() < 0.03
