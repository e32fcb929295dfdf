"""Trains perceptrons by AdamW, with a learning rate that rises at first and then falls to zero.

PyTorch takes twice as long over perceptrons this small, and longer still to be imported.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.model.perceptron import Perceptron, in_blocks, standardised

# From the cases of a batch and their outputs, ``(outputs, cases)``, to the loss's slope at each.
Slopes = Callable[[Ints, Floats], Floats]

_LEARNING_RATE = 0.006
_WARM_UP_STEPS = 50
_RANGE = 0.001, 0.999  # the quantiles of an input that count as its trained range


def train(
    by_case: Floats,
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
        by_case: ``(cases, inputs)``, float32. It may be large, so it is standardised in place.
        sizes: Of the hidden layers and of the last. The outputs start at zero.
    """
    rng = np.random.default_rng(0)
    inputs = by_case.T
    some = inputs[:, :: 1 + inputs.shape[1] // 100_000]
    limits = np.quantile(some, _RANGE, axis=1).astype(np.float32)
    first = 0
    for block in in_blocks(inputs):
        scaled = standardised(block, limits)[0][: len(inputs)].T
        by_case[first : first + len(scaled)], first = scaled, first + len(scaled)
    shapes = [(members, units + 1, after) for units, after in pairwise((len(inputs), *sizes))]
    parameters, gradient = np.zeros((2, sum(map(np.prod, shapes))), np.float32)
    layers, gradients = _as_layers(parameters, shapes), _as_layers(gradient, shapes)
    for layer in layers[:-1]:
        layer[:, :-1] = rng.normal(0, (layer.shape[1] - 1) ** -0.5, layer[:, :-1].shape)

    mean, square = np.zeros_like(gradient), np.zeros_like(gradient)
    every_case = np.ones(batch, np.float32)
    for step in range(1, steps + 1):
        cases = rng.integers(len(by_case), size=members * batch)
        units: list[Floats] = [by_case.take(cases, axis=0).reshape(members, batch, -1)]
        for layer in layers:
            units.append(units[-1] @ layer[:, :-1])
            _add_biases(units[-1], layer, -np.inf if layer is layers[-1] else 0.0)
        outputs = np.ascontiguousarray(units.pop().reshape(len(cases), -1).T)
        slope: Floats = np.array(slopes(cases, outputs).T, np.float32, order="C")
        slope = slope.reshape(members, batch, -1)
        for layer, own in zip(layers[::-1], gradients[::-1], strict=True):
            given = units.pop()
            own[:, :-1], own[:, -1] = given.mT @ slope, every_case @ slope
            if units:
                slope = slope @ layer[:, :-1].mT
                _silence(slope.reshape(-1), given.reshape(-1))

        rate = _LEARNING_RATE * min(step / _WARM_UP_STEPS, 1 - step / (steps + 1))
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        parameters -= rate * mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-9)
        for layer in layers:
            layer[:, :-1] *= 1 - rate * weight_decay
    return _mean_of(layers, limits)


@kernel
def _add_biases(sums: Floats, layer: Floats, least: float) -> None:
    """Add a layer's biases to ``(members, cases, units)``, and raise what is below ``least``."""
    for member in range(len(sums)):
        biases = layer[member, -1]
        for case in range(sums.shape[1]):
            for unit in range(len(biases)):
                total = sums[member, case, unit] + biases[unit]
                sums[member, case, unit] = max(total, np.float32(least))


@kernel
def _silence(slopes: Floats, units: Floats) -> None:
    """Set the slope to 0 at each unit that the rectifier has cut off."""
    for at in range(len(slopes)):
        slopes[at] = slopes[at] if units[at] > 0 else 0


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
