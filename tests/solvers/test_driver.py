from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize

from sysid import solvers
from sysid.solvers import DE, HS, IHS, Solver, available, minimize
from sysid.solvers._driver import solve
from sysid.solvers._frame.objective import Quadratic
from sysid.solvers._registry import as_solver
from tests.solvers.support import Recorder, bowl, unit_problem

BOX = [(-1, 1)] * 2


class RandomSearch:
    def run(self, problem, rng):
        while True:
            problem.evaluate(problem.sample(10, rng))


def test_every_name_is_an_exported_class():
    assert len(available()) == 32
    for name in available():
        assert type(as_solver(name.lower())) is getattr(solvers, name.replace("-", ""))


@pytest.mark.parametrize(
    ("solver", "error", "message"),
    [
        ("IGSH", ValueError, "Did you mean .*'IGHS'"),
        ("", ValueError, "The solvers are: HS, "),
        (HS, TypeError, r"pass HS\(\)"),
        (None, TypeError, "a method run"),
        ("lm", ValueError, "LM needs a model's residuals"),
        ("LS", ValueError, "only in estimators"),
        (HS(memory_rate=1.5), ValueError, "HS's memory_rate must be a number from 0 to 1, not 1.5"),
        (HS(bandwidth=np.nan), ValueError, "bandwidth must be a positive number"),
        (HS(n_iterations=0), ValueError, "an integer of at least 1 or None"),
        (HS(population_size=True), ValueError, "an integer of at least 2"),
        (DE(population_size=3), ValueError, "an integer of at least 4"),
        (DE(strategy="best"), ValueError, "'rand/1' or 'best/1'"),
        (IHS(min_bandwidth=1), ValueError, "must not exceed its max_bandwidth"),
    ],
)
def test_a_bad_solver_is_refused_before_the_run(solver, error, message):
    with pytest.raises(error, match=message):
        minimize(lambda x: pytest.fail("evaluated"), BOX, solver)


def test_an_unknown_setting_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"no setting 'size'.*population_size"):
        HS().set_params(size=3)


def test_the_first_limit_ends_the_run_and_drives_the_schedule():
    def run(budget, iterations):
        solver = IHS(n_iterations=iterations)
        return minimize(bowl, BOX, solver, max_evaluations=budget, random_state=0)

    np.testing.assert_array_equal(run(100, 10**6).history, run(100, None).history)
    np.testing.assert_array_equal(run(10**6, 100).history, run(None, 100).history)
    assert run(10**6, 100).nfev == 105


@pytest.mark.parametrize(("dimension", "budget"), [(1, 10_000), (8, 16_000)])
def test_the_default_budget_grows_with_the_dimension(dimension, budget):
    assert minimize(bowl, [(0, 1)] * dimension, RandomSearch(), vectorized=True).nfev == budget


def test_only_a_local_solver_fails_by_using_up_its_budget():
    assert minimize(bowl, BOX, "DE", max_evaluations=20).success
    result = minimize(bowl, BOX, "Nelder-Mead", max_evaluations=20)
    assert not result.success
    assert "had not converged" in result.message


def test_with_every_variable_fixed_there_is_nothing_to_search():
    result = minimize(bowl, [(1, 1)], "CMA-ES")
    assert (result.nfev, result.x[0], result.success) == (1, 1, True)


def _raise_stop(state):
    if state.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda state: state.nit == 3, _raise_stop])
@pytest.mark.parametrize("solver", ["DE", "Nelder-Mead", RandomSearch()])
def test_a_callback_stops_the_run(solver, callback):
    result = minimize(bowl, BOX, solver, callback=callback, random_state=0)
    assert (result.nit, result.success, result.message) == (3, False, "Stopped by the callback.")


def test_the_callback_hears_of_an_unfinished_last_iteration():
    seen = []
    result = minimize(bowl, BOX, "DE", max_evaluations=80, callback=seen.append)
    assert [state.nfev for state in seen] == [70, 80]
    assert seen[-1].fun == result.fun


@pytest.mark.parametrize("calls", [0, 3, 50])
@pytest.mark.parametrize("constraints", [(), lambda x: x[1] - 1])
def test_ctrl_c_stops_and_keeps_the_best_point_even_within_a_generation(calls, constraints):
    costs = []

    def interrupted(x):
        if len(costs) == calls:
            raise KeyboardInterrupt
        costs.append(bowl(x))
        return costs[-1]

    options = {"integrality": [True, False], "constraints": constraints, "random_state": 0}
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(interrupted, [(-3, 3)] * 2, "DE", **options)
    result = caught.value.result
    assert result.fun == min(costs, default=np.inf)
    assert constraints or result.nfev == calls
    assert not result.success
    assert not calls or result.x[0].is_integer()


@pytest.mark.parametrize("name", ["L-SHADE", "Nelder-Mead", "ABCPSO"])
@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), StopIteration("mine")])
def test_the_functions_exception_comes_through(name, error):
    countdown = list(range(30))

    def failing(x):
        if not countdown.pop():
            raise error
        return bowl(x)

    with pytest.raises(type(error)) as caught:
        minimize(failing, BOX, name)
    assert caught.value is error


def test_an_adapter_around_scipy_is_held_to_budget_and_box():
    class Powell:
        def run(self, problem, rng):
            try:
                scipy.optimize.fmin_powell(lambda x: problem.evaluate(x)[0], [9, 9], disp=False)
            except Exception:
                pytest.fail("the end of the run must not look like an error")

    objective = Recorder()
    assert solve(objective, [-1, -1], [1, 1], Powell(), max_evaluations=5).nfev == 5
    assert np.abs(objective.points).max() == 1


def test_a_solver_may_run_another_one():
    class Outer:
        def run(self, problem, rng):
            minimize(problem.evaluate, BOX, vectorized=True)
            pytest.fail("the inner run swallowed the end of the outer one")

    assert minimize(bowl, BOX, Outer(), max_evaluations=50).nfev == 50


def test_a_solver_that_returns_has_converged():
    @dataclass
    class Guess(Solver):
        value: float = 0.3

        def run(self, problem, rng):
            problem.evaluate([self.value] * 2)
            problem.extras["guesses"] = 1
            return "Guessed."

    result = minimize(bowl, BOX, Guess(), max_evaluations=1)
    assert (result.success, result.message, result.fun, result.guesses) == (True, "Guessed.", 0, 1)
    assert Guess().get_params() == {"value": 0.3}


def test_a_solver_that_never_evaluates_is_an_error():
    class Idle:
        def run(self, problem, rng):
            return None

    with pytest.raises(RuntimeError, match=r"Idle\.run returned without calling"):
        minimize(bowl, BOX, Idle())


def test_a_global_solver_refuses_an_infinite_box():
    with pytest.raises(ValueError, match="every bound must be finite"):
        solve(Recorder(), [0], [np.inf], "PSO")


def test_the_progress_bar_fills(capsys):
    solve(Recorder(), [0], [1], "DE", max_evaluations=100, progress=True)
    assert "DE: 100%" in capsys.readouterr().err


def test_finite_differences_are_counted_and_stay_in_the_box():
    problem = unit_problem(3)
    problem.lower[2] = problem.upper[2] = problem.width[2] = 0
    x = np.array([1.0, -1.0, 0.0])
    np.testing.assert_allclose(problem.gradient(x), [1.4, -2.6, 0], atol=1e-6)
    assert problem.n_evaluations == 3
    assert np.abs(problem.objective.points).max() <= 1


def test_exact_derivatives_count_one_evaluation_each():
    problem = unit_problem(2)
    problem.objective = Quadratic(np.array([[1.0, 2.0], [0.0, 3.0]]), np.array([1.0, 1.0]))
    np.testing.assert_allclose(problem.gradient(np.array([1.0, 1.0])), [4, 20])
    np.testing.assert_allclose(problem.local_model(np.ones(2)).target, [-2, -2])
    assert problem.n_evaluations == len(problem.history()) == 2
