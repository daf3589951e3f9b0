"""Steps of the swarms against loops written from the papers' equations."""

import math

import numpy as np
import pytest

from sysid.solvers import ABCPSO, CGWO, DGWO, GGSA, GWO, PSO
from sysid.solvers._frame.population import roulette
from sysid.solvers._frame.problem import EndOfRun, Problem
from sysid.solvers._swarms.bee_colony import Hive, appeal
from sysid.solvers._swarms.grey_wolf import ComplexCode
from sysid.solvers._swarms.particle_swarm import Swarm
from tests.solvers.support import (
    Recorder,
    bowl,
    pick_others,
    population_at,
    random_points,
    unit_problem,
)


def batches(solver, iterations, dimension=2):
    """Return what a run in [-1, 1] evaluates, and its generator as after the first population."""
    problem = unit_problem(dimension, max_iterations=iterations, marks_iterations=True)
    with pytest.raises(EndOfRun):
        solver.run(problem, np.random.default_rng(0))
    rng = np.random.default_rng(0)
    rng.random(problem.objective.batches[0].shape)
    return problem.objective.batches, rng


def encircled(wolves, leaders, a, rng, shared=False):
    """Luo et al., eqs. 3 to 5. In eqs. 9 to 13, the two parts of a gene share A and C."""
    r1, r2 = rng.random((2, 3, *(wolves[:, 0] if shared else wolves).shape))
    moved = np.zeros_like(wolves)
    for k, leader in enumerate(leaders):
        for i, wolf in enumerate(wolves):
            moved[i] += (leader - (2 * a * r1[k, i] - a) * abs(2 * r2[k, i] * leader - wolf)) / 3
    return moved


def crossed_with_best_2(wolves, alpha, rng):
    """Algorithm 2, line 15."""
    partners, coins = pick_others(rng, len(wolves), 4), rng.random(wolves.shape)
    vectors = [alpha + 0.1 * (a - b) + 0.1 * (c - d) for a, b, c, d in wolves[partners]]
    return np.where(coins < 0.2, vectors, wolves)


@pytest.mark.parametrize("kind", [GWO, DGWO])
def test_wolves_follow_the_three_best_so_far(kind):
    packs, rng = batches(kind(population_size=6), 4)
    for t in range(4):
        leaders = sorted(np.concatenate(packs[: t + 1]), key=bowl)[:3]
        expected = encircled(packs[t], leaders, 2 - 2 * t / 4, rng)
        if kind is DGWO:
            expected = crossed_with_best_2(expected, leaders[0], rng)
        np.testing.assert_allclose(packs[t + 1], np.clip(expected, -1, 1))


@pytest.mark.parametrize("settings", [{}, {"separate_draws": True}])
def test_complex_wolves_move_in_both_parts(settings):
    (first, second), rng = batches(CGWO(population_size=6, **settings), 1)
    complex_genes = first * np.exp(1j * np.pi * rng.random(first.shape))
    genes = np.stack([complex_genes.real, complex_genes.imag], axis=1)
    leaders = genes[bowl(first).argsort()[:3]]
    genes = crossed_with_best_2(encircled(genes, leaders, 2, rng, not settings), leaders[0], rng)
    moduli = np.sqrt(genes[:, 0] ** 2 + genes[:, 1] ** 2)
    expected = moduli * np.sign(np.sin(genes[:, 1] / moduli))  # eq. 16
    np.testing.assert_allclose(second, np.clip(expected, -1, 1))


def test_complex_genes_are_measured_from_the_centre_of_the_box():
    code = ComplexCode(Problem(Recorder(), np.zeros(3), np.full(3, 12.0)))
    genes = np.array([[[3.0, 0.0, 30.0], [-4.0, 0.0, 40.0]]])
    np.testing.assert_allclose(code.decode(code.confine(genes)), [[1, 6, 12]])


def test_gravitational_search():
    swarms, rng = batches(GGSA(population_size=5, decay=2), 3)
    v = np.zeros((5, 2))
    for t, x in enumerate(swarms[:-1]):
        fit = bowl(x)
        mass = (fit - fit.max()) / (fit.min() - fit.max())
        mass /= mass.sum()
        k_best = np.argsort(fit)[: round(5 * (0.02 + (1 - t / 3) * 0.98))]
        r, a = rng.random((5, len(k_best), 2)), np.zeros((5, 2))
        for i in range(5):
            for k, j in enumerate(k_best):
                if j != i:
                    a[i] += r[i, k] * mass[j] * (x[j] - x[i]) / math.dist(x[i], x[j])
        c1, c2 = -2 * t**3 / 3**3 + 2, 2 * t**3 / 3**3
        best = min(np.concatenate(swarms[: t + 1]), key=bowl)
        v = rng.random((5, 2)) * v + c1 * math.exp(-2 * t / 3) * a + c2 * (best - x)
        np.testing.assert_allclose(swarms[t + 1], np.clip(x + v, -1, 1))


def test_particles_fly_by_equations_3_and_4():
    p = random_points(6, 2) / 4
    bests, rng = population_at(p)
    swarm = Swarm(bests, PSO(cognitive_weight=1, social_weight=2, max_velocity=0.3))
    x, v = p.copy(), rng.random((6, 2)) * 0.3 - 0.3 / 2  # eq. 9
    for _ in range(3):
        swarm.fly(swarm.random_inertia())
        w = 0.5 + 0.5 * rng.random((6, 1))  # eq. 10
        r1, r2 = rng.random((2, 6, 2))
        v = np.clip(w * v + 1 * r1 * (p - x) + 2 * r2 * (min(p, key=bowl) - x), -0.3, 0.3)
        x = x + v
        p = np.array([min(pair, key=bowl) for pair in zip(p, x, strict=True)])
        np.testing.assert_allclose(swarm.positions, x)
        np.testing.assert_allclose(bests.points, p)


def test_a_particle_rebounds_from_a_wall():
    bests, _ = population_at([[0.9], [0.9]])
    swarm = Swarm(bests, PSO())
    swarm.velocities[:] = 0.4
    swarm.fly(1.0)
    np.testing.assert_allclose(np.c_[swarm.positions, swarm.velocities], [[1, -0.2]] * 2)


def test_bees_move_one_variable_greedily():
    x = random_points(8, 3)
    sources, rng = population_at(x)
    hive = Hive(sources, None)
    hive.forage(np.arange(8))
    partners, variables, phi = (
        pick_others(rng, 8, 1),
        rng.integers(3, size=8),
        rng.uniform(-1, 1, 8),
    )
    for i, ((k,), j) in enumerate(zip(partners, variables, strict=True)):
        v = x[i].copy()
        v[j] = np.clip(x[i, j] + phi[i] * (x[i, j] - x[k, j]), -1, 1)  # eq. 6
        np.testing.assert_allclose(sources.points[i], min(x[i], v, key=bowl))
        assert hive.failures[i] == (bowl(v) >= bowl(x[i]))


def test_onlookers_choose_by_fitness():
    weights = appeal(np.array([-1.0, 0.0, 3.0, np.inf]))  # fitness 2, 1, 1/4 and 0
    np.testing.assert_allclose(weights, [1, 0.55, 0.2125, 0.1])
    counts = np.bincount(roulette(weights, 20_000, np.random.default_rng(0)))
    np.testing.assert_allclose(counts / 20_000, weights / weights.sum(), atol=0.01)


def test_scouts_replace_the_sources_at_the_limit():
    x = random_points(3, 2)
    sources, rng = population_at(x)
    hive = Hive(sources, 5)
    hive.failures[:] = 4, 5, 0
    hive.send_scouts()
    np.testing.assert_allclose(sources.points, [x[0], -1 + 2 * rng.random(2), x[2]])
    assert hive.failures.tolist() == [4, 0, 0]


def test_a_cycle_of_abcpso_is_flight_onlookers_and_simplex():
    evaluated, _ = batches(ABCPSO(simplex_evaluations=7), 2)
    assert [len(batch) for batch in evaluated] == [10] + 2 * ([10, 10] + 7 * [1])
    np.testing.assert_allclose(evaluated[3][0], min(np.concatenate(evaluated[:3]), key=bowl))
