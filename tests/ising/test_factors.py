"""The general solver, against enumeration, the fast solver and the convergence proposition."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.special import expit

from roadmirror.errors import InputError
from roadmirror.ising import Factor, FactorGraph, IsingGraph, MirrorSolver, passes_cutting_test

SEEDS = range(8)


def random_graph(scopes, rng, strength=1.0):
    states = rng.integers(2, 4, max(map(max, scopes)) + 1)
    factors = [Factor(scope, rng.lognormal(0, strength, states[list(scope)])) for scope in scopes]
    return FactorGraph([rng.lognormal(0, 0.5, count) for count in states], factors)


def random_tree(rng):
    """Four factors, each of one old variable and one or two new ones."""
    scopes, size = [], 1
    for fresh in rng.integers(1, 3, 4):
        scopes.append(tuple(rng.permutation([rng.integers(size), *range(size, size + fresh)])))
        size += fresh
    return scopes


def random_beliefs(graph, observed, rng):
    return {i: rng.dirichlet(np.full(len(graph.fields[i]), 2)) for i in observed}


def marginal(joint, variables):
    return np.einsum(joint, range(joint.ndim), list(variables))


def brute_force(graph, imposed):
    """The whole joint table, then iterative proportional fitting to the imposed marginals."""
    operands = [x for i, field in enumerate(graph.fields) for x in (field, [i])]
    operands += [x for factor in graph.factors for x in (factor.table, list(factor.variables))]
    joint = np.einsum(*operands, range(len(graph.fields)))
    for _, (i, belief) in product(range(200), imposed.items()):
        joint = np.moveaxis(np.moveaxis(joint, i, -1) * belief / marginal(joint, [i]), -1, i)
    return joint / joint.sum()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("observed", [0, 1, 3])
def test_on_a_tree_it_equals_brute_force(seed, observed):
    rng = np.random.default_rng(seed)
    graph = random_graph(random_tree(rng), rng)
    imposed = random_beliefs(graph, rng.permutation(len(graph.fields))[:observed], rng)
    joint, beliefs = brute_force(graph, imposed), graph.solve(imposed, damping=0.2)
    assert beliefs.convergence.converged
    for i, belief in enumerate(beliefs.variables):
        np.testing.assert_allclose(belief, marginal(joint, [i]), atol=1e-8)
    for factor, belief in zip(graph.factors, beliefs.factors, strict=True):
        np.testing.assert_allclose(belief, marginal(joint, factor.variables), atol=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_on_binary_pairs_it_equals_the_fast_solver(seed):
    rng = np.random.default_rng(seed)
    edges = rng.permutation(list(combinations(range(10), 2)))[:18]
    couplings, field, target = rng.uniform(-0.4, 0.4, 18), *rng.normal(size=(2, 10))
    pin = rng.random(10) < 0.4
    fast = MirrorSolver(IsingGraph(10, edges, couplings), tolerance=1e-6)
    fast.solve(field, pin, target)
    tables = np.exp(np.multiply.outer(couplings, [[1, -1], [-1, 1]]))
    factors = [Factor(tuple(edge), table) for edge, table in zip(edges, tables, strict=True)]
    imposed = {i: expit([-target[i], target[i]]) for i in np.flatnonzero(pin)}
    general = FactorGraph([[1, np.exp(h)] for h in field], factors).solve(imposed)
    np.testing.assert_allclose(np.array(general.variables)[:, 1], fast.beliefs, atol=1e-5)


def test_the_cutting_test_on_the_papers_figure():
    scopes = [(1, 2, 4, 6), (2, 3, 5, 7), (6, 7)]
    assert passes_cutting_test(scopes, {2, 7})
    assert not passes_cutting_test(scopes, {2, 4, 7})  # three clones in one tree
    assert not passes_cutting_test(scopes, set())  # a loop
    assert passes_cutting_test([], {0})


def loopy_graph_that_passes(rng):
    while True:
        scopes = [tuple(rng.permutation(8)[: rng.integers(2, 4)]) for _ in range(7)]
        observed = set(rng.permutation(max(map(max, scopes)))[:4])
        if passes_cutting_test(scopes, observed) and not passes_cutting_test(scopes, set()):
            return scopes, observed


@pytest.mark.parametrize("seed", SEEDS)
def test_a_graph_that_passes_the_cutting_test_has_one_fixed_point(seed):
    rng = np.random.default_rng(seed)
    scopes, observed = loopy_graph_that_passes(rng)
    graph = random_graph(scopes, rng, strength=2.0)
    imposed = random_beliefs(graph, observed, rng)
    runs = [graph.solve(imposed, seed=start) for start in (None, 1, 2, 3)]
    assert all(run.convergence.converged for run in runs)
    ends = [np.concatenate([belief.ravel() for belief in run.factors]) for run in runs]
    assert np.ptp(ends, axis=0).max() < 1e-7


def test_a_graph_that_fails_it_can_have_several():
    edges = list(combinations(range(4), 2))
    graph = FactorGraph(np.ones((4, 2)), [Factor(edge, 1 + 9 * np.eye(2)) for edge in edges])
    assert not passes_cutting_test(edges, set())
    assert {round(graph.solve(seed=start).variables[0][1]) for start in SEEDS} == {0, 1}


def test_bethe_factors_give_back_their_joint_law():
    joint = np.random.default_rng(0).dirichlet(np.ones(24)).reshape(2, 3, 4)
    graph = FactorGraph([marginal(joint, [i]) for i in range(3)], [Factor.bethe((0, 1, 2), joint)])
    np.testing.assert_allclose(graph.solve().factors[0], joint)


@pytest.mark.parametrize(
    ("factor", "imposed", "message"),
    [
        (Factor((0, 2), np.ones((2, 2))), {}, "names variable 2"),
        (Factor((0, 0), np.ones((2, 2))), {}, "distinct variable"),
        (Factor((0, 1), np.ones((2, 3))), {}, "has shape"),
        (Factor((0, 1), np.eye(2)), {}, "finite and positive"),
        (Factor((0, 1), np.ones((2, 2))), {0: [0.5, 0.6]}, "sum to 1"),
    ],
)
def test_bad_input_is_explained(factor, imposed, message):
    with pytest.raises(InputError, match=message):
        FactorGraph(np.ones((2, 2)), [factor]).solve(imposed)
