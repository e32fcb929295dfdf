"""Latent variables with more than two states, from several thresholds (section 6 of the paper)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from roadmirror.arrays import Floats
from roadmirror.errors import InputError
from roadmirror.ising.encoding import Decoding, Encoding, decoding_for

_RANK_GRID = np.linspace(0, 1, 2049)


@dataclass(frozen=True)
class Thresholds:
    """The state of a variable is the number of its ``states - 1`` thresholds that it exceeds.

    Under the cdf encoding the thresholds are independent draws of the variable; under the median
    encoding they are its quantiles. Either way all states are equally likely, and two states give
    the paper's binary encodings.
    """

    states: int
    encoding: Encoding = Encoding.CDF

    def __post_init__(self) -> None:
        if self.states < 2:
            raise InputError(f"A latent variable needs at least 2 states, not {self.states}.")

    def encode(self, rank: ArrayLike) -> Floats:
        """``P(σ = s | F(X) = rank)``, with the states on a new last axis."""
        u, state, top = np.asarray(rank, float)[..., None], np.arange(self.states), self.states - 1
        if self.encoding == Encoding.CDF:
            return np.asarray(special.binom(top, state) * u**state * (1 - u) ** (top - state))
        return np.asarray(np.minimum(np.floor(u * self.states), top) == state, float)

    def decode(self, belief: ArrayLike, decoding: Decoding | None = None) -> float:
        """The rank that one variable's belief over its states predicts, under L1 loss."""
        b, state = np.asarray(belief, float), np.arange(self.states)
        if decoding_for(self.encoding, decoding) == Decoding.INVERSE:
            return float(b @ state / (self.states - 1))  # the binomial's most likely parameter
        if self.encoding == Encoding.CDF:
            state_cdfs = special.betainc(state + 1, self.states - state, _RANK_GRID[:, None])
        else:
            state_cdfs = np.clip(_RANK_GRID[:, None] * self.states - state, 0, 1)
        return float(np.interp(0.5, state_cdfs @ b, _RANK_GRID))

    def fit_joint(self, ranks: ArrayLike, steps: int = 200) -> Floats:
        """EM's joint law of the states of variables seen together, one axis for each.

        ``ranks`` is ``(samples, variables)``. One extra sample, spread over all cells, keeps
        zeros out of the table.
        """
        samples, variables = np.shape(ranks)
        densities = np.ones((samples, 1))
        for beliefs in self.encode(np.transpose(ranks)):
            densities = (densities[:, :, None] * beliefs[:, None, :]).reshape(samples, -1)
        cells = densities.shape[1]
        joint = np.full(cells, 1 / cells)
        for _ in range(steps):
            counts = joint * (densities.T @ (1 / (densities @ joint)))
            joint = (counts + 1 / cells) / (samples + 1)
        return joint.reshape((self.states,) * variables)
