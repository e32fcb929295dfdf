"""The compiled solver against enumeration, and against a slow twin on loopy graphs."""

import itertools

import numpy as np
import pytest
from scipy.special import expit, logit

from roadmirror import InputError
from roadmirror.ising import solver as solver_module
from roadmirror.ising.graph import IsingGraph
from roadmirror.ising.layout import BLOCK_SPINS
from roadmirror.ising.solver import MirrorSolver


def random_tree(rng, size):
    edges = [(rng.integers(node), node) for node in range(1, size)]
    return IsingGraph(size, edges, rng.uniform(-0.8, 0.8, size - 1))


def loopy_graph(rng, size, strength=0.2):
    """A ring with short chords: three edges a spin."""
    first = np.tile(np.arange(size), 3)
    second = (first + np.concatenate([np.ones(size, int), *rng.integers(2, 12, (2, size))])) % size
    edges = np.unique(np.sort(np.column_stack([first, second])), axis=0)
    return IsingGraph(size, edges, rng.uniform(-0.3, 1, len(edges)) * strength)


def random_evidence(rng, size):
    pin = np.where(rng.random(size) < 0.2, 1, rng.random(size) * (rng.random(size) < 0.5))
    return rng.normal(0, 0.3, size), pin, rng.normal(0, 1.5, size)


def enumerated_beliefs(graph, field, imposed):
    """Exact marginals, with the imposed ones reached by iterative proportional fitting."""
    spins = np.array(list(itertools.product((-1, 1), repeat=graph.size)))
    pairs = spins[:, graph.edges[:, 0]] * spins[:, graph.edges[:, 1]]
    joint = np.exp(pairs @ graph.couplings + spins @ field / 2)
    joint /= joint.sum()
    for _, (node, belief) in itertools.product(range(300), imposed.items()):
        up = spins[:, node] == 1
        joint *= np.where(up, belief / joint[up].sum(), (1 - belief) / joint[~up].sum())
    return joint @ (spins == 1)


def naive_log_odds(graph, field, pin, target):
    sender, receiver = np.concatenate([graph.edges, graph.edges[:, ::-1]]).T
    strength = np.tanh(np.tile(graph.couplings.astype(float), 2))
    messages = np.zeros(len(sender))
    for _ in range(300):
        log_odds = pin * target + (1 - pin) * (field + np.bincount(receiver, messages, graph.size))
        cavity = log_odds[sender] - np.roll(messages, len(graph.edges))
        messages = messages / 2 + np.arctanh(strength * np.tanh(cavity / 2))
    return log_odds


@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_enumeration_and_proportional_fitting_on_trees(seed):
    rng = np.random.default_rng(seed)
    graph, field = random_tree(rng, 9), rng.normal(0, 0.7, 9)
    pin, belief = rng.random(9) < 0.4, rng.uniform(0.05, 0.95, 9)
    solver = MirrorSolver(graph, tolerance=2e-6, max_sweeps=2000)
    assert solver.solve(field, pin, logit(belief)).converged
    exact = enumerated_beliefs(graph, field, {node: belief[node] for node in np.flatnonzero(pin)})
    np.testing.assert_allclose(solver.beliefs, exact, atol=2e-5)


@pytest.mark.parametrize("damping", [0, 0.5])
@pytest.mark.parametrize("size", [40, 10_000])
def test_agrees_with_the_slow_twin_on_loopy_graphs(size, damping):
    rng = np.random.default_rng(size)
    graph, evidence = loopy_graph(rng, size), random_evidence(rng, size)
    solver = MirrorSolver(graph, damping, tolerance=1e-5)
    assert solver.solve(*evidence).converged
    np.testing.assert_allclose(solver.log_odds, naive_log_odds(graph, *evidence), atol=2e-4)


def test_imposed_beliefs_hold_on_the_spin_and_on_each_of_its_edges():
    rng = np.random.default_rng(1)
    graph = loopy_graph(rng, 60)
    pin, target = rng.random(60) < 0.3, rng.normal(0, 2, 60).astype(np.float32)
    solver = MirrorSolver(graph, tolerance=2e-6)
    assert solver.solve(0, pin, target).converged
    np.testing.assert_array_equal(solver.log_odds[pin], target[pin])

    # An edge's own joint belief, summed over the far spin, must give the near spin's belief.
    layout, received = graph._layout, solver.messages[graph._layout.reverse]
    sender = layout.spin[layout.receiver[layout.reverse]]
    near = np.exp(solver.log_odds[sender]) / received
    far, w = near[layout.reverse], graph._weights
    marginal = expit(np.log(near * (w * far + 1) / (far + w)))
    np.testing.assert_allclose(marginal, solver.beliefs[sender], atol=1e-5)


@pytest.mark.parametrize("damping", [0, 0.3])
def test_warm_solves_and_work_lists_give_the_cold_answer(damping):
    rng = np.random.default_rng(2)
    graph = loopy_graph(rng, 20_000)
    warm = MirrorSolver(graph, damping, tolerance=1e-5)
    warm.solve(*random_evidence(rng, graph.size))
    evidence = np.array(random_evidence(rng, graph.size))
    warm.solve(*evidence)
    for changed in (10, 10, 10, 15_000):
        nodes = rng.choice(graph.size, changed, replace=False)
        evidence[:, nodes] = random_evidence(rng, changed)
        result = warm.update(nodes, *evidence[:, nodes])
        assert result.converged
        assert (result.sweeps == 0) == (changed == 10)
        cold = MirrorSolver(graph, damping, tolerance=1e-5)
        cold.solve(*evidence)
        np.testing.assert_allclose(warm.log_odds, cold.log_odds, atol=3e-4)


def test_a_change_in_one_corner_reaches_as_far_as_in_a_fine_solve():
    """Sweeps pass over the blocks that are at rest, and must wake those that the change reaches."""
    size = 5 * BLOCK_SPINS
    graph = IsingGraph(size, [(spin, spin + 1) for spin in range(size - 1)], np.full(size - 1, 1.5))
    field = np.zeros(size)
    field[BLOCK_SPINS - 3 : BLOCK_SPINS] = 2
    rough, fine = MirrorSolver(graph, tolerance=1e-3), MirrorSolver(graph, tolerance=0)
    rough.solve()
    assert rough.solve(field).converged
    fine.solve(field)
    assert fine.log_odds[BLOCK_SPINS + 10] > 0.1
    np.testing.assert_allclose(rough.log_odds, fine.log_odds, atol=0.02)


def test_threads_change_no_bit(monkeypatch):
    rng = np.random.default_rng(3)
    graph, evidence = loopy_graph(rng, 40_000), random_evidence(rng, 40_000)
    parallel, serial = MirrorSolver(graph), MirrorSolver(graph)
    parallel.solve(*evidence)
    monkeypatch.setattr(solver_module, "_PARALLEL_FROM_SPINS", np.inf)
    serial.solve(*evidence)
    np.testing.assert_array_equal(parallel.messages, serial.messages)


def test_a_solve_that_does_not_converge_is_finite_and_says_so():
    rng = np.random.default_rng(4)
    shape = loopy_graph(rng, 200)
    frustrated = shape.with_couplings(rng.choice([-10, 10], len(shape.edges)))
    solver = MirrorSolver(frustrated, max_sweeps=3)
    result = solver.solve(rng.normal(0, 5, 200), rng.random(200) < 0.1, np.inf)
    assert (result.converged, result.sweeps) == (False, 3)
    assert np.isfinite(solver.log_odds).all()


def test_a_hub_with_strong_opposed_messages_does_not_overflow():
    star = IsingGraph(201, [(0, leaf) for leaf in range(1, 201)], np.full(200, 3.0))
    solver = MirrorSolver(star)
    solver.solve(1.0, np.arange(201) > 0, np.where(np.arange(201) <= 100, np.inf, -np.inf))
    assert solver.log_odds[0] == pytest.approx(1, abs=1e-2)


def test_spins_without_edges_keep_their_field():
    solver = MirrorSolver(IsingGraph(2, [], []))
    assert solver.solve([0.5, -2]).converged
    np.testing.assert_array_equal(solver.log_odds, [0.5, -2])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: IsingGraph(2, [(0, 2)], [1]), "Edge 0"),
        (lambda: IsingGraph(2, [(0, 1)], [np.nan]), "Coupling 0"),
        (lambda: IsingGraph(2, [(0, 1)], []), "one coupling for each edge"),
        (lambda: MirrorSolver(IsingGraph(2, [], [])).solve(pin=[0, 2]), "Row 1"),
        (lambda: MirrorSolver(IsingGraph(2, [], [])).solve([1, 2, 3]), "2 numbers"),
        (lambda: MirrorSolver(IsingGraph(2, [], [])).update([2], 0, 0, 0), "0 to 1"),
        (lambda: MirrorSolver(IsingGraph(2, [], []), damping=1), "damping"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
