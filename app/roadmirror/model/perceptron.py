"""A small perceptron with rectified hidden layers, as the readout and the trip model use."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from roadmirror.arrays import Floats


@dataclass(frozen=True, eq=False)
class Perceptron:
    weights: tuple[Floats, ...]
    biases: tuple[Floats, ...]

    @classmethod
    def untrained(cls, sizes: tuple[int, ...], rng: np.random.Generator) -> "Perceptron":
        """Random hidden layers and a last layer of zeros, so that every output starts at zero."""
        weights = [
            rng.normal(0, inputs**-0.5, (inputs, outputs)) for inputs, outputs in pairwise(sizes)
        ]
        weights[-1][:] = 0
        return cls(
            tuple(layer.astype(np.float32) for layer in weights),
            tuple(np.zeros(size, np.float32) for size in sizes[1:]),
        )

    @classmethod
    def mean_of(cls, members: Sequence["Perceptron"]) -> "Perceptron":
        """One wide perceptron whose outputs are the mean of several that have hidden layers."""
        first, *hidden, last = zip(*(member.weights for member in members), strict=True)
        *biases, last_biases = zip(*(member.biases for member in members), strict=True)
        middle = (np.asarray(block_diag(*layers), np.float32) for layers in hidden)
        return cls(
            (np.hstack(first), *middle, np.vstack(last) / len(members)),
            (*map(np.concatenate, biases), np.mean(last_biases, axis=0)),
        )

    def __call__(self, inputs: Floats) -> Floats:
        for depth, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True), 1):
            sums = (weights.T @ inputs.T).T  # column-major, so that every loop is a long one
            sums += biases
            inputs = np.maximum(sums, 0, out=sums) if depth < len(self.weights) else sums
        return inputs
