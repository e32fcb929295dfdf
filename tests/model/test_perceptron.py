"""A learnt correction is exact within what it has seen, and fades beyond."""

from itertools import pairwise

import numpy as np
import pytest

from roadmirror.model.perceptron import Perceptron


def steep_perceptron(rng):
    """It was trained on inputs from -2 to 2, which its scaling leaves as they are."""
    weights = rng.normal(size=(5, 3)).astype("f4"), 100 * rng.normal(size=(2, 5)).astype("f4")
    biases = rng.normal(size=(5, 1)).astype("f4"), rng.normal(size=(2, 1)).astype("f4")
    return Perceptron(np.array([3 * [-2], 3 * [2]], "f4"), weights, biases)


def test_within_its_ranges_it_is_a_plain_perceptron():
    rng = np.random.default_rng(0)
    perceptron, inputs = steep_perceptron(rng), rng.uniform(-2, 2, (3, 50))
    (first, second), (hidden_bias, bias) = perceptron.weights, perceptron.biases
    expected = second @ np.maximum(first @ inputs + hidden_bias, 0) + bias
    assert perceptron(inputs) == pytest.approx(expected, rel=1e-3, abs=1e-2)


def test_far_outside_them_even_huge_outputs_fade():
    rng = np.random.default_rng(0)
    perceptron, inputs = steep_perceptron(rng), rng.uniform(-2, 2, (3, 50))
    inputs[0] = 2
    assert abs(perceptron(inputs)).max() > 100
    inputs[0] = 10
    assert abs(perceptron(inputs)).max() < 0.05


@pytest.mark.parametrize("widths", [(1, 1), (8, 16, 8), (30, 33, 17, 5)])
@pytest.mark.parametrize("cases", [0, 1, 77])
def test_layers_of_any_width_are_multiplied_as_numpy_would(widths, cases):
    rng = np.random.default_rng(0)
    weights = [rng.normal(size=shape[::-1]).astype("f4") for shape in pairwise(widths)]
    biases = [rng.normal(size=(width, 1)).astype("f4") for width in widths[1:]]
    units = inputs = rng.uniform(-2, 2, (widths[0], cases))
    for weight, bias in zip(weights, biases, strict=True):
        units = np.maximum(sums := weight @ units + bias, 0)
    limits = np.array([[-2], [2]], "f4").repeat(widths[0], axis=1)
    outputs = Perceptron(limits, tuple(weights), tuple(biases))(inputs)
    np.testing.assert_allclose(outputs, sums, atol=1e-3)


def test_weights_cannot_be_changed_unseen_once_it_has_run():
    perceptron = steep_perceptron(np.random.default_rng(0))
    perceptron(np.zeros((3, 1)))
    with pytest.raises(ValueError, match="read-only"):
        perceptron.biases[-1][0] += 1
