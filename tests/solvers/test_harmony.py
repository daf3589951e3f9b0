"""The steps of Li and Li (2016), worked out by hand on chosen random numbers."""

import numpy as np
import pytest
from scipy import stats

from sysid.solvers import HS, IGHS, IHS, NGHS, NichingHS
from sysid.solvers._driver import solve
from sysid.solvers._frame.objective import Quadratic
from sysid.solvers._harmony import improvisation as steps
from sysid.solvers._harmony.improvisation import Rule
from tests.solvers.support import Recorder, bowl, population_at

MEMORY = np.array([[0.2, 0.8, -0.1], [0.0, 0.5, 0.3], [-0.4, -0.6, 0.5]])
COSTS = np.array([1.0, 2.0, 3.0])
BOX = np.array([[-1.0] * 3, [1.0] * 3])


def improvised(rule, draws, elapsed=0.0):
    new = np.empty(3)
    steps.improvise(rule, elapsed, MEMORY, COSTS, BOX, np.array(draws, dtype=float), 0, new)
    return new


def test_hs_recalls_adjusts_or_draws_afresh():
    rule = Rule(memory_rate=0.95, pitch_rate=(0.3, 0.3), bandwidth=(0.01, 0.01))
    draws = [0.9, 0.5, 0.31, 0.9, 0.1, 0.9, 0.29, 0.75, 0.96, 0.25, 0.0, 0.0]
    np.testing.assert_allclose(improvised(rule, draws), [0.0, -0.6 + 0.5 * 0.01, -0.5])


def test_ihs_halfway_has_the_mean_pitch_rate_and_the_geometric_mean_bandwidth():
    rule = Rule(memory_rate=0.95, pitch_rate=(0.35, 0.99), bandwidth=(0.1, 1e-5))
    draws = [0, 0, 0.66, 0, 0, 0, 0.68, 0, 0, 0, 0, 0.75]
    np.testing.assert_allclose(improvised(rule, draws, 0.5), [0.2 - 1e-3, 0.8, -0.1 + 5e-4])


def test_nghs_moves_from_the_worst_towards_its_mirror_image():
    # x_R = 2 best - worst = (0.8, 2.2, -0.7), and 2.2 is cut to 1.
    expected = [-0.4 + 0.5 * 1.2, -0.6 + 0.25 * 1.6, 0.5 - 0.75 * 1.2]
    np.testing.assert_allclose(improvised(Rule(follows_best=True), [0.5, 0.25, 0.75]), expected)


def mutants(rule, elapsed):
    """Improvise from a memory of equal members, so that only mutations differ from 2."""
    dimension, rng = 40_000, np.random.default_rng(0)
    memory, new = np.full((2, dimension), 2.0), np.empty(dimension)
    box = np.array([np.full(dimension, -8.0), np.full(dimension, 12.0)])
    steps.improvise(rule, elapsed, memory, COSTS[:2], box, rng.random(6 * dimension), 0, new)
    return new[new != 2], dimension


def test_nghs_mutates_uniformly():
    values, dimension = mutants(Rule(follows_best=True, mutation_rate=(0.05, 0.05)), 0.0)
    assert stats.binomtest(len(values), dimension, 0.05).pvalue > 0.01
    assert stats.kstest(values, stats.uniform(-8, 20).cdf).pvalue > 0.01


@pytest.mark.parametrize(("elapsed", "rate"), [(0, 0.1), (0.375, 0.055), (0.75, 0.01), (0.9, 0.01)])
def test_ighs_mutates_by_equations_8_and_9(elapsed, rate):
    rule = Rule(follows_best=True, mutation_rate=(0.1, 0.01), decay_share=0.75, mutation_scale=0.1)
    values, dimension = mutants(rule, elapsed)
    assert stats.binomtest(len(values), dimension, rate).pvalue > 0.01
    edges = np.array([-np.inf, -5, -2, -1, -0.3, 0.3, 1, 2, 5, np.inf])  # the scale is 0.1 * 10
    shares = np.diff(stats.norm.cdf(edges) + stats.cauchy.cdf(edges)) / 2
    assert stats.chisquare(np.histogram(values - 2, edges)[0], shares * len(values)).pvalue > 0.01


@pytest.mark.parametrize(("rate", "share"), [(0.0, 0), (1.0, 1)])
def test_the_extreme_mutation_rates(rate, share):
    values, dimension = mutants(Rule(follows_best=True, mutation_rate=(rate, rate)), 0.0)
    assert len(values) == share * dimension


def test_opposites_lie_in_the_span_of_the_memory():
    draws, opposites = np.linspace(0, 0.8, 9), np.empty((3, 3))
    steps.oppose(MEMORY, draws, 0, opposites)
    np.testing.assert_allclose(
        opposites, [-0.4, -0.6, -0.1] + draws.reshape(3, 3) * [0.6, 1.4, 0.6]
    )


@pytest.mark.parametrize(
    ("solver", "accepts_worse"),
    [(HS(), False), (NGHS(), True), (NGHS(greedy=True), False), (IGHS(opposition_rate=0), True)],
)
def test_a_worse_harmony_is_accepted_unless_the_rule_is_greedy(solver, accepts_worse, monkeypatch):
    seen, remember = [], steps.remember

    def spy(rule, memory, costs, new, cost):
        worst = costs.max()
        remember(rule, memory, costs, new, cost)
        seen.append(costs.max() > worst)

    monkeypatch.setattr(steps, "remember", spy)
    solve(Recorder(), [-1] * 5, [1] * 5, solver, max_evaluations=300, random_state=0)
    assert any(seen) == accepts_worse


def test_opposition_comes_before_the_memory_is_updated():
    """In Table 2, the opposites lie in the span of the members, without the new harmony."""
    cost, solver = Recorder(), IGHS(opposition_rate=1, n_iterations=1)
    solve(cost, [-1] * 200, [1] * 200, solver, random_state=0)
    members, new, opposites = cost.batches
    assert ((new < members.min(axis=0)) | (new > members.max(axis=0))).any()
    assert ((members.min(axis=0) <= opposites) & (opposites <= members.max(axis=0))).all()


def test_opposition_costs_half_as_much_again():
    result = solve(Quadratic(np.eye(2), np.zeros(2)), [-1, -1], [1, 1], IGHS(n_iterations=20_000))
    assert result.nfev / result.nit == pytest.approx(1.5, abs=0.06)


@pytest.mark.parametrize(
    ("solver", "dimension", "rates"),
    [
        (IGHS(), 45, (0.1, 0.01)),
        (IGHS(), 450, (0.01, 0.001)),
        (IGHS(max_mutation_rate=0.1, min_mutation_rate=0.01), 450, (0.1, 0.01)),
        (IGHS(min_mutation_rate=0.2), 10, (0.2, 0.2)),
        (IGHS(max_mutation_rate=0), 10, (0, 0)),
    ],
)
def test_default_rates_are_the_papers_up_to_its_largest_problem(solver, dimension, rates):
    assert solver._mutation_rates(dimension) == pytest.approx(rates)


@pytest.mark.parametrize("kind", [HS, IHS, NGHS, IGHS])
@pytest.mark.parametrize("shape", ["identity", "triangular", "wide"])
@pytest.mark.parametrize(("budget", "iterations"), [(1203, None), (None, 900)])
def test_the_compiled_loop_equals_the_general_path(kind, shape, budget, iterations):
    rng, box = np.random.default_rng(0), np.ones(40)
    dense = rng.normal(size=(40, 40))
    factor = {"identity": np.eye(40), "triangular": np.triu(dense), "wide": dense[:7]}[shape]
    target = rng.uniform(-1, 1, len(factor))

    def run(objective, **options):
        solver = kind(n_iterations=iterations)
        return solve(
            objective, -box, box, solver, max_evaluations=budget, random_state=1, **options
        )

    compiled = run(Quadratic(factor, target, 0.5))
    general = run(Recorder(lambda x: ((x @ factor.T - target) ** 2).sum(axis=1) + 0.5))
    np.testing.assert_array_equal(compiled.x, general.x)
    np.testing.assert_allclose(compiled.history, general.history, rtol=1e-12)
    assert (compiled.nit, compiled.message) == (general.nit, general.message)


def test_a_callback_does_not_change_the_compiled_run():
    cost, seen = Quadratic(np.eye(3), np.full(3, 0.3)), []
    runs = [
        solve(cost, *BOX, IGHS(n_iterations=200), random_state=0, callback=callback)
        for callback in (None, seen.append)
    ]
    np.testing.assert_array_equal(runs[0].history, runs[1].history)
    assert [state.nit for state in seen] == list(range(1, 201))
    np.testing.assert_allclose([bowl(state.x) for state in seen], [state.fun for state in seen])


@pytest.mark.parametrize(("new", "rival"), [(0.31, 2), (-0.5, 3), (0.39, 3)])
def test_a_harmony_in_a_full_niche_competes_there(new, rival):
    memory, _ = population_at([[0.3], [0.33], [0.25], [-0.9], [0.8]])
    assert NichingHS()._rival(memory, np.array([new])) == rival
