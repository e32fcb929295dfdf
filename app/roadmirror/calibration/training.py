"""Trains perceptrons by AdamW, with a learning rate that rises at first and then falls to zero."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from roadmirror.arrays import Floats, Ints
from roadmirror.model.perceptron import Perceptron, in_blocks, standardised

# From the cases of a batch and their outputs, ``(outputs, cases)``, to the loss's slope at each.
Slopes = Callable[[Ints, Floats], Floats]

_LEARNING_RATE = 0.006
_WARM_UP_STEPS = 50
_RANGE = 0.001, 0.999  # the quantiles of an input that count as its trained range


def train(
    inputs: Floats,
    sizes: tuple[int, ...],
    slopes: Slopes,
    *,
    steps: int,
    batch: int,
    weight_decay: float,
    members: int = 1,
) -> Perceptron:
    """Train several side by side, each from its own random start, and join them to their mean.

    Args:
        inputs: ``(inputs, cases)``.
        sizes: Of the hidden layers and of the last. The outputs start at zero.
    """
    rng = np.random.default_rng(0)
    some = inputs[:, :: 1 + inputs.shape[1] // 100_000]
    limits = np.quantile(some, _RANGE, axis=1).astype(np.float32)
    by_case, first = np.empty(inputs.shape[::-1], np.float32), 0
    for block in in_blocks(inputs):
        scaled = standardised(block, limits)[0][: len(inputs)].T
        by_case[first : first + len(scaled)], first = scaled, first + len(scaled)
    shapes = [(members, units + 1, after) for units, after in pairwise((len(inputs), *sizes))]
    parameters, gradient = np.zeros((2, sum(map(np.prod, shapes))), np.float32)
    layers, gradients = _as_layers(parameters, shapes), _as_layers(gradient, shapes)
    for layer in layers[:-1]:
        layer[:, :-1] = rng.normal(0, (layer.shape[1] - 1) ** -0.5, layer[:, :-1].shape)

    mean, square = np.zeros_like(gradient), np.zeros_like(gradient)
    for step in range(1, steps + 1):
        cases = rng.integers(len(by_case), size=members * batch)
        units: list[Floats] = [by_case.take(cases, axis=0).reshape(members, batch, -1)]
        for layer in layers:
            sums = units[-1] @ layer[:, :-1] + layer[:, -1:]
            units.append(sums if layer is layers[-1] else np.maximum(sums, 0, out=sums))
        outputs = np.ascontiguousarray(units.pop().reshape(len(cases), -1).T)
        slope = slopes(cases, outputs).T.astype(np.float32).reshape(members, batch, -1)
        for layer, own in zip(layers[::-1], gradients[::-1], strict=True):
            given = units.pop()
            own[:, :-1], own[:, -1] = given.mT @ slope, slope.sum(axis=1)
            if units:
                slope = np.multiply(slope @ layer[:, :-1].mT, given > 0, dtype=np.float32)

        rate = _LEARNING_RATE * min(step / _WARM_UP_STEPS, 1 - step / (steps + 1))
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        parameters -= rate * mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-9)
        for layer in layers:
            layer[:, :-1] *= 1 - rate * weight_decay
    return _mean_of(layers, limits)


def _as_layers(flat: Floats, shapes: list[tuple[int, int, int]]) -> list[Floats]:
    """Views of shape ``(members, inputs + 1, outputs)``, whose last row holds the biases."""
    parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _mean_of(layers: list[Floats], limits: Floats) -> Perceptron:
    """One wide perceptron whose outputs are the mean of the members'."""
    first, *hidden, last = (list(layer[:, :-1]) for layer in layers)
    weights = np.hstack(first), *(block_diag(*each) for each in hidden), np.vstack(last) / len(last)
    biases = *(layer[:, -1].ravel() for layer in layers[:-1]), layers[-1][:, -1].mean(axis=0)
    return Perceptron(
        limits,
        tuple(np.ascontiguousarray(each.T, np.float32) for each in weights),
        tuple(each[:, None].copy() for each in biases),
    )
