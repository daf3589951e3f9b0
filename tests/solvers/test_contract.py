"""What every solver promises."""

import pickle
from functools import cache

import numpy as np
import pytest
from sklearn.base import clone

from sysid.solvers import available, functions, minimize
from sysid.solvers._driver import solve
from sysid.solvers._registry import as_solver, solver_name
from tests.solvers.support import Recorder, bowl

NAMES = [name for name in available() if name not in ("LS", "LM")]
LOCAL = ["Nelder-Mead", "SteepestDescent"]
GLOBAL = [name for name in NAMES if name not in LOCAL]
LOWER, UPPER = np.array([-1.0, 0.5, -3.0]), np.array([1.0, 0.7, 0.1])

every_solver = pytest.mark.parametrize("name", NAMES)


def run(solver, objective=None, lower=LOWER, upper=UPPER, **options):
    options = {"max_evaluations": 300, "random_state": 0} | options
    return solve(objective or Recorder(), lower, upper, solver, **options)


@every_solver
@pytest.mark.parametrize("budget", [1, 7, 333])
def test_keeps_to_budget_and_box_and_reports_what_happened(name, budget):
    objective = Recorder()
    result = run(name, objective, max_evaluations=budget)
    points = objective.points
    assert result.nfev == len(points) <= budget
    assert name in LOCAL or result.nfev == budget
    assert ((points >= LOWER) & (points <= UPPER)).all()
    np.testing.assert_array_equal(result.history, np.minimum.accumulate(bowl(points)))
    assert result.fun == result.history[-1] == bowl(result.x)


@every_solver
def test_a_seed_repeats_for_the_solver_and_its_copies(name):
    solver = as_solver(name)
    first = run(solver)
    assert solver == as_solver(name), "a run must not change the settings"
    for copy in (clone(solver), pickle.loads(pickle.dumps(solver))):
        assert copy == solver
        assert solver_name(copy) == name
        np.testing.assert_array_equal(run(copy).history, first.history)
    assert not np.array_equal(run(solver, random_state=1).history, first.history)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(first)).x, first.x)


@every_solver
def test_a_cutoff_changes_nothing(name):
    class Lazy(Recorder):
        def costs(self, candidates, cutoff=None):
            costs = bowl(candidates)
            return costs if cutoff is None else np.where(costs > cutoff, cutoff + 1e-3, costs)

    np.testing.assert_array_equal(run(name, Lazy()).history, run(name).history)


@every_solver
def test_one_dimension(name):
    assert run(name, lower=[-1.0], upper=[1.0]).x == pytest.approx([0.3], abs=0.03)


@every_solver
def test_a_fixed_variable(name):
    objective = Recorder()
    result = run(name, objective, [-1.0, 0.1], [1.0, 0.1])
    assert (objective.points[:, 1] == 0.1).all()
    assert result.x[0] == pytest.approx(0.3, abs=0.03)


@every_solver
def test_costs_that_are_not_finite_lose(name):
    def holed(points):
        x = points[:, 0]
        return np.select([x < -0.5, x < 0, x > 0.8], [np.nan, -np.inf, np.inf], bowl(points))

    objective = Recorder(holed)
    result = run(name, objective, [-1.0, -1.0], [1.0, 1.0], max_evaluations=500)
    assert np.isfinite(objective.points).all()
    assert 0 <= result.fun < 0.02


@every_solver
@pytest.mark.parametrize("cost", [np.nan, 0.0, -1e308])
def test_a_cost_that_says_nothing(name, cost):
    objective = Recorder(lambda points: np.full(len(points), cost))
    result = run(name, objective)
    assert np.isfinite(objective.points).all()
    assert np.isfinite(result.x).all()
    assert result.success == np.isfinite(cost)


@every_solver
def test_iterations_are_counted_and_reported(name):
    seen = []
    solver = as_solver(name).set_params(n_iterations=4)
    valley = Recorder(lambda points: bowl(points * [1, 3, 9]))
    box = {"lower": -np.ones(3), "upper": np.ones(3)}
    options = {"max_evaluations": None, "default_evaluations": 2, "callback": seen.append}
    result = run(solver, valley, **box, **options)
    assert [state.nit for state in seen] == [1, 2, 3, 4]
    assert (result.nit, result.nfev, result.fun) == (4, seen[-1].nfev, seen[-1].fun)


@every_solver
def test_a_run_can_be_primed(name):
    objective, point = Recorder(), np.array([0.25, 0.6, -1.0])
    run(name, objective, primer=point[None], max_evaluations=1)
    np.testing.assert_array_equal(objective.points, [point])


@every_solver
def test_only_local_solvers_take_the_start(name):
    objective, start = Recorder(), np.array([0.25, 0.6, -1.0])
    run(name, objective, start=start, max_evaluations=60)
    assert (objective.points == start).all(axis=1).any() == (name in LOCAL)


@pytest.mark.parametrize("name", GLOBAL)
def test_constraints_and_integers(name):
    options = {"max_evaluations": 600, "random_state": 0, "vectorized": True}
    result = minimize(
        bowl,
        [(-2, 2)] * 2,
        name,
        constraints=lambda x: 1 - x[:, 0],
        integrality=[False, True],
        **options,
    )
    assert result.x[1] == 0
    assert 1 <= result.x[0] < 1.1


@cache
def random_search(function_name, budget):
    """The lower quartile of what the same number of random points reach."""
    function, rng = functions.make(function_name, 10, shift=1), np.random.default_rng(0)
    points = rng.uniform(*function.bounds.T, (11, budget, 10))
    return np.quantile(function(points).min(axis=1), 0.25)


def reached(name, function_name, budget):
    function = functions.make(function_name, 10, shift=1)
    options = {"max_evaluations": budget, "vectorized": True, "random_state": 0}
    return minimize(function, function.bounds, name, **options).fun


@every_solver
def test_beats_random_search_on_a_shifted_sphere(name):
    assert reached(name, "sphere", 10_000) < random_search("sphere", 10_000) / 10


@pytest.mark.parametrize("name", GLOBAL)
def test_beats_random_search_on_a_shifted_rastrigin(name):
    assert reached(name, "rastrigin", 10_000) < 0.7 * random_search("rastrigin", 10_000)
