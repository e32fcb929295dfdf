"""The Ising model built from pair laws, and its α."""

from itertools import combinations

import numpy as np
import pytest

from roadmirror.errors import InputError
from roadmirror.ising import BetheModel, Factor, FactorGraph, MirrorSolver
from roadmirror.ising.pairs import pair_tables

SIZE = 12


def random_model(rng):
    """A loopy model with skewed marginals and correlations of both signs."""
    priors = rng.uniform(0.25, 0.75, SIZE)
    edges = rng.permutation(list(combinations(range(SIZE), 2)))[:20]
    return BetheModel(priors, edges, priors[edges].prod(axis=1) + rng.uniform(-0.05, 0.05, 20))


def as_printed(model, alpha):
    """The paper's product of ψ^α and p_i, with no change of variables."""
    tables = pair_tables(model.p11, model.priors[model.edges.T]).transpose(2, 0, 1)
    factors = [Factor.bethe(tuple(e), t, alpha) for e, t in zip(model.edges, tables, strict=True)]
    return FactorGraph([[1 - p, p] for p in model.priors], factors)


@pytest.mark.parametrize("seed", range(8))
def test_with_alpha_one_and_no_observation_bp_returns_the_historical_marginals(seed):
    model = random_model(np.random.default_rng(seed))
    solver = MirrorSolver(model.graph(1.0), tolerance=1e-6)
    solver.solve(model.field(1.0))
    np.testing.assert_allclose(solver.beliefs, model.priors, atol=1e-5)
    pairs = as_printed(model, 1.0).solve(seed=seed).factors
    np.testing.assert_allclose([pair[1, 1] for pair in pairs], model.p11, atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_with_the_step_encoding_mirror_bp_is_clamped_bp(seed):
    rng = np.random.default_rng(seed)
    model, alpha = random_model(rng), rng.uniform(0.3, 1)
    imposed = np.where(rng.random(SIZE) < 0.4, rng.integers(2, size=SIZE), np.nan)
    plain = as_printed(model, alpha)
    clamps = [
        field if np.isnan(state) else np.eye(2)[int(state)] + 1e-12
        for field, state in zip(plain.fields, imposed, strict=True)
    ]
    clamped = np.array(FactorGraph(clamps, plain.factors).solve().variables)[:, 1]
    np.testing.assert_allclose(model.infer(imposed[None], alpha)[0][0], clamped, atol=1e-4)


@pytest.mark.parametrize(("degree", "p11"), [(3, 0.45), (4, 0.4), (6, 0.45), (4, 0.1)])
def test_alpha_is_found_at_the_known_transition_of_a_regular_graph(degree, p11):
    edges = np.array([(i, degree + j) for i in range(degree) for j in range(degree)])
    model = BetheModel(np.full(2 * degree, 0.5), edges, np.full(len(edges), p11))
    transition = np.arctanh(1 / (degree - 1)) / np.arctanh(abs(4 * p11 - 1))
    assert transition - 0.01 <= model.critical_alpha() <= transition + 0.002


def test_a_tree_has_no_transition():
    edges = np.array([(child // 3, child + 1) for child in range(30)])
    assert BetheModel(np.full(31, 0.4), edges, np.full(30, 0.38)).critical_alpha() == 1


def test_a_pair_law_on_its_bound_is_refused():
    with pytest.raises(InputError, match="strictly between"):
        BetheModel(np.array([0.5, 0.3]), np.array([(0, 1)]), np.array([0.3])).graph(0.5)


def test_damping_is_raised_when_mirrors_overshoot():
    edges = np.array([(0, leaf) for leaf in range(1, 7)])
    star = BetheModel(np.full(7, 0.5), edges, np.full(6, 0.46))
    imposed = np.array([[np.nan, 0.4, 0.5, 0.6, 0.7, 0.55, 0.65]])
    assert not star.infer(imposed, 1.0, damping=0.0)[1].converged
    beliefs, convergence = star.infer(imposed, 1.0)
    assert convergence.converged
    exact = as_printed(star, 1.0).solve({i: [1 - b, b] for i, b in enumerate(imposed[0]) if i})
    assert beliefs[0, 0] == pytest.approx(exact.variables[0][1], abs=1e-4)
