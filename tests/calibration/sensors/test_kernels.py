"""Calibration's kernels, each against a slow and obvious twin."""

import itertools

import numpy as np
import pytest

from roadmirror.calibration.couplings import Coupling, spanning_forests
from roadmirror.calibration.descent import Descent, descend
from roadmirror.calibration.sensors import correlation
from roadmirror.calibration.sensors.quantiles import Smoothing, _quantiles
from roadmirror.calibration.sensors.readout_fitting import set_slopes, untrained
from roadmirror.model.profiles import KNOT_LEVELS
from roadmirror.model.readout import CONTEXT, TERMS, Inputs
from roadmirror.observations.slots import Readings


def test_weighted_quantiles_agree_with_interpolation():
    rng = np.random.default_rng(0)
    values = np.sort(rng.normal(size=200)).astype(np.float32)
    phases, weights = rng.integers(576, size=200, dtype=np.int32), Smoothing().weights()
    knots = _quantiles(np.array([0, 200]), phases, values, weights, KNOT_LEVELS)
    for cell, weight in enumerate(weights[:, phases].astype(float)):
        ranks = (np.cumsum(weight) - weight / 2) / weight.sum()
        np.testing.assert_allclose(knots[cell, 0], np.interp(KNOT_LEVELS, ranks, values), atol=1e-4)


def test_moments_agree_with_a_loop_over_all_pairs_of_readings():
    rng = np.random.default_rng(1)
    segment, slot = (rows.astype(np.int32) for rows in np.nonzero(rng.random((4, 60)) < 0.4))
    scores = rng.normal(size=len(slot)).astype(np.float32)
    pairs = np.array([(0, 0), (0, 1), (0, 3), (2, 1), (3, 3)])
    (sums,) = correlation.moments(Readings(segment, slot, *[scores] * 3), scores, pairs, 4, lags=2)
    for (first, second), found in zip(pairs, sums, strict=True):
        rows = itertools.product(
            np.flatnonzero(segment == first), np.flatnonzero(segment == second)
        )
        a, b = scores[[(i, j) for i, j in rows if i != j and abs(slot[i] - slot[j]) <= 2]].T
        np.testing.assert_allclose(found, [len(a), a @ b, a @ a, b @ b], atol=1e-3)


@pytest.fixture
def skeleton():
    pairs = np.array(list(itertools.combinations(range(30), 2)))
    return spanning_forests(30, pairs, np.random.default_rng(2).uniform(0.3, 0.9, len(pairs)))


def test_the_forests_are_disjoint_spanning_and_ever_weaker(skeleton):
    assert len(np.unique(skeleton.edges, axis=0)) == 3 * 29
    strengths = [skeleton.correlation[skeleton.forest == number].sum() for number in range(3)]
    assert strengths == sorted(strengths, reverse=True)


@pytest.mark.parametrize("alpha", [2, 6, 100])
def test_couplings_stay_below_the_instability_however_strong_they_are_asked(skeleton, alpha):
    strength = np.tile(np.tanh(Coupling(alpha=alpha).couplings(skeleton)), 2)
    sender, receiver = np.concatenate([skeleton.edges, skeleton.edges[:, ::-1]]).T
    onward = (sender[:, None] == receiver) & (receiver[:, None] != sender)
    assert 0.5 < np.abs(np.linalg.eigvals(onward * strength)).max() < 1


def test_the_gradient_of_the_estimate_agrees_with_finite_differences(monkeypatch):
    monkeypatch.setattr("roadmirror.calibration.sensors.readout_fitting._TERM_WEIGHT_COST", 0)
    rng = np.random.default_rng(3)
    readout, limits = untrained(rng), np.tile([-99.0, 99.0], (50, 1))
    readout.perceptron.weights[-1][:, :TERMS] = rng.normal(
        0, 0.3, (len(readout.perceptron.weights[-1]), TERMS)
    )
    terms, context = rng.normal(size=(50, TERMS)), rng.normal(size=(50, CONTEXT))
    inputs, truth = Inputs(np.zeros(50), terms, context, np.ones((50, 2)), limits), np.ones(50)
    descent = Descent.starting_at(readout.perceptron, 50)
    set_slopes(descent, inputs, truth)
    descend(descent, 1, 100, 0.0)
    slopes = descent._replace(parameters=descent.gradient).perceptron().weights
    for weights, slope in zip(readout.perceptron.weights, slopes, strict=True):
        before = np.abs(readout(inputs)[1] - truth).sum()
        weights[1, 2] += 1e-4
        change = np.abs(readout(inputs)[1] - truth).sum() - before
        assert change / 1e-4 == pytest.approx(slope[1, 2], rel=0.02, abs=0.01)
