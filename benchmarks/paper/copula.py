"""The paper's generator: a Gaussian copula on a graph, whose best predictor is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from roadmirror.arrays import Bools, Floats, Ints

# The paper stops at "positive definite". A matrix that only just is has one mode that swamps all
# others, by an amount that depends on the size of the last step.
LEAST_EIGENVALUE = 0.02
_SHRINK = 0.95
_SCORES = np.linspace(-6, 6, 4801)


@dataclass(frozen=True, eq=False)
class Copula:
    """``X_i = F⁻¹(Φ(Y_i))``, with ``Y`` Gaussian of unit variances."""

    edges: Ints
    correlation: Floats
    from_score: Callable[[Floats], Floats]  # F⁻¹ ∘ Φ

    def scores(self, count: int, rng: np.random.Generator) -> Floats:
        root = np.linalg.cholesky(self.correlation)
        return rng.standard_normal((count, len(root))) @ root.T

    def exact(self, scores: Floats, observed: Bools) -> Floats:
        """The conditional median of each variable, which no predictor beats under L1 loss."""
        means = np.empty_like(scores)
        for case, seen in enumerate(observed):
            known = self.correlation[seen]
            means[case] = np.linalg.solve(known[:, seen], scores[case, seen]) @ known
        return self.from_score(means)


def beta(a: float, b: float) -> Callable[[Floats], Floats]:
    """From normal scores to a β(a, b) variable, by a table: its quantile function is slow."""
    values = stats.beta(a, b).ppf(special.ndtr(_SCORES))
    return lambda scores: np.interp(scores, _SCORES, values)


def bimodal_travel_times() -> Callable[[Floats], Floats]:
    """From normal scores to seconds: 75% free flow near 60 s, 25% jams near 150 s with a tail."""
    seconds = np.geomspace(30, 1200, 4000)
    free, jammed = stats.lognorm(0.12, scale=60), stats.lognorm(0.35, scale=150)
    levels = special.ndtri(0.75 * free.cdf(seconds) + 0.25 * jammed.cdf(seconds))
    return lambda scores: np.interp(scores, levels, seconds)


def random_partials(count: int, rng: np.random.Generator) -> Floats:
    """Uniform on [-1, -0.2] ∪ [0.2, 1]."""
    return rng.uniform(0.2, 1, count) * rng.choice([-1, 1], count)


def correlation_from(edges: Ints, partials: Floats, fixed: Bools | None = None) -> Floats:
    """Shrink the strongest partial correlations, those ``fixed`` aside, until the law exists."""
    free = np.ones(len(edges), bool) if fixed is None else ~fixed
    first, second = edges.T
    precision = np.eye(edges.max() + 1)
    for cap in _SHRINK ** np.arange(100):
        capped = np.where(free, np.clip(partials, -cap, cap), partials)
        precision[first, second] = precision[second, first] = -capped
        if np.linalg.eigvalsh(precision)[0] >= LEAST_EIGENVALUE:
            covariance = np.linalg.inv(precision)
            return covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    raise ValueError("No Gaussian law has the fixed partial correlations.")
