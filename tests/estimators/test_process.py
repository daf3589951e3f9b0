"""Process models from step tests. SciPy or a plain loop simulates each plant."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from sysid import AutoEstimator, IIREstimator, ProcessEstimator
from sysid.exceptions import DriftWarning, FeedbackWarning

pytestmark = pytest.mark.filterwarnings("error")
DT = 0.5
STEP = 1.0 * (np.arange(240) >= 20)
PLAIN = {"n_poles": 1, "zero": False, "integrator": False}


def response(numerator, denominator, dead_time, u=STEP, noise=0.005):
    """Simulate on a grid five times as fine, and add noise as a share of the output's spread."""
    b, a, _ = signal.cont2discrete((numerator, denominator), DT / 5)
    held = np.r_[np.zeros(round(5 * dead_time / DT)), u.repeat(5)][: 5 * len(u)]
    y = signal.lfilter(b[0], a, held)[::5]
    return y + noise * y.std() * np.random.default_rng(0).standard_normal(len(y))


LAG = response([2], [15, 1], 5.2)


@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (([2], [15, 1], 5.2), {"gain": 2, "tau[1]": 15, "dead_time": 5.2}),
        (([-3], [80, 24, 1], 0), {"gain": -3, "tau[1]": 20, "tau[2]": 4, "dead_time": 0}),
        (
            ([1], [25, 4, 1], 2.3),
            {"gain": 1, "natural_frequency": 0.2, "damping": 0.4, "dead_time": 2.3},
        ),
        (
            ([-8, 1], [60, 19, 1], 0),
            {"gain": 1, "tau[1]": 15, "tau[2]": 4, "tau_zero": -8, "dead_time": 0},
        ),
        (([0.1], [1, 0], 12.2), {"gain": 0.1, "dead_time": 12.2}),
    ],
    ids=["lag", "two lags", "pair", "inverse response", "integrator"],
)
def test_one_step_gives_the_plants_own_form_and_values(plant, expected):
    estimator = ProcessEstimator(dt=DT).fit(50 + 10 * STEP, 300 + 10 * response(*plant))
    found, errors = estimator.model_.parameters, estimator.standard_errors_
    assert list(found) == [*expected, "offset"]
    for name, value in expected.items():
        assert abs(found[name] - value) <= 3.5 * errors[name] <= 0.1 * abs(value), name


def test_a_level_in_balance_needs_few_samples_before_its_step():
    u, y = 50 + STEP[17:], 7 + response([0.1], [1, 0], 0, noise=0.02)[17:]
    estimator = ProcessEstimator(0, False, True, False, dt=DT).fit(u, y)
    found = estimator.model_.parameters
    assert np.abs(estimator.predict(u) - y).max() < 0.1 * y.std()
    assert found["gain"] == pytest.approx(0.1, rel=0.01)
    assert -found["offset"] / found["gain"] == pytest.approx(50)


def test_a_lead_and_a_dead_time_are_not_taken_for_an_inverse_response():
    y = response([1.5, 1], np.polymul([4, 1], [1, 0.1, 1]), 1.6, noise=0.02)
    found = ProcessEstimator(3, integrator=False, dt=DT).fit(STEP, y).model_.parameters
    assert (found["tau_zero"], found["dead_time"]) == pytest.approx((1.5, 1.6), rel=0.1)


@pytest.mark.parametrize("dead_time", [76.2, 105.7, 123.4])
def test_a_long_dead_time_is_found_on_an_input_that_nearly_repeats(dead_time):
    holds = np.random.default_rng(0).integers(12, 19, 70)
    u = np.r_[0.0, np.repeat(np.resize([1.0, -1.0], 70), holds)][:800]
    y = response([1], [2, 1], dead_time, u, noise=0.1)
    found = ProcessEstimator(**PLAIN, dt=DT).fit(u, y).model_.parameters
    assert found["dead_time"] == pytest.approx(dead_time, abs=0.2)
    assert found["gain"] == pytest.approx(1, abs=0.05)


def test_each_input_gets_its_own_dynamics():
    u = pd.DataFrame({"valve": STEP, "pump": np.roll(STEP, 100) * STEP})
    y = LAG + response([-1], [3, 1], 0, u["pump"].to_numpy(), noise=0)
    estimator = ProcessEstimator(**PLAIN, dead_time=["auto", False], dt=DT)
    expected = {"gain[valve]": 2, "tau[valve:1]": 15, "dead_time[valve]": 5.2}
    expected |= {"gain[pump]": -1, "tau[pump:1]": 3, "dead_time[pump]": 0, "offset": 0}
    assert estimator.fit(u, y).model_.parameters == pytest.approx(expected, rel=0.02, abs=0.01)


def test_bounds_shape_the_model_and_may_lie_far_from_the_best_dead_time():
    bounds = {"tau[2]": (1, None), "dead_time": (20, 30)}
    estimator = ProcessEstimator(zero=False, integrator=False, bounds=bounds, dt=DT)
    found = estimator.set_params(disturbance="white").fit(STEP, LAG).model_.parameters
    assert (found["tau[2]"], found["dead_time"]) == (1, 20)
    assert "at a bound" in estimator.summary()


def test_a_bound_on_the_lag_moves_the_dead_time_as_far_as_it_has_to():
    y, bounds = np.c_[LAG, np.full(len(LAG), 3.0)], {"y1: tau[1]": (None, 5.0)}
    estimator = ProcessEstimator(**PLAIN, bounds=bounds, disturbance="white", dt=DT).fit(STEP, y)
    grid = np.arange(5.0, 15.0, 0.2)
    steps = (np.c_[response([1], [5, 1], delay, noise=0), STEP**0] for delay in grid)
    best = grid[np.argmin([np.linalg.lstsq(regressors, LAG)[1][0] for regressors in steps])]
    assert estimator.model_.parameters["y1: dead_time"] == pytest.approx(best, abs=0.5)
    assert estimator.predict(STEP)[:, 1] == pytest.approx(3.0)


def test_a_drift_is_no_integrator():
    u = np.tile(np.repeat([0.0, 1.0], 30), 5)
    y = response([2], [3, 1], 0, u) + np.linspace(0, 0.3, len(u))
    with pytest.warns(DriftWarning):
        found = ProcessEstimator(dead_time=False, dt=DT).fit(u, y).model_.parameters
    assert list(found) == ["gain", "tau[1]", "dead_time", "offset"]
    assert (found["gain"], found["tau[1]"]) == pytest.approx((2, 3), rel=0.01)


def test_feedback_does_not_bias_the_fit():
    rng, pole, level, integral = np.random.default_rng(0), np.exp(-0.1), 0.0, 0.0
    setpoint, u = np.repeat(rng.uniform(-1, 1, 12), 50), np.zeros(600)
    y = signal.lfilter([0.02], [1, -0.95], rng.standard_normal(600))
    for k in range(600):
        y[k] += level
        integral += 0.1 * (setpoint[k] - y[k])
        u[k] = 1.5 * (setpoint[k] - y[k]) + integral
        level = pole * level + (1 - pole) * u[k]
    with pytest.warns(FeedbackWarning):
        found = ProcessEstimator(**PLAIN, disturbance=(0, 1)).fit(u, y).model_.parameters
    assert (found["gain"], found["tau[1]"]) == pytest.approx((1, 10), rel=0.1)


@pytest.mark.parametrize(("denominator", "first"), [([4, 1], 0), ([16, 2, 1], 1)])
def test_a_process_model_wins_only_if_it_is_as_likely(denominator, first):
    families = [ProcessEstimator(**PLAIN), IIREstimator(2, 2, 1)]
    auto = AutoEstimator(families).fit(STEP, response([2], denominator, 0))
    assert type(auto.best_estimator_) is type(families[first])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_poles": 4}, "n_poles is 4; the limit is 3"),
        ({"n_poles": [1, 2]}, "n_poles must be one value, or 1"),
        ({"zero": 1}, "zero must be 'auto', True or False"),
        ({"n_poles": 0, "zero": True, "integrator": False}, "zero=True needs a pole"),
        ({"dead_time": "long"}, "dead_time must be 'auto', True, False or a time"),
        ({"dead_time": -1}, "dead_time must not be negative"),
        ({**PLAIN, "bounds": {"tau[1]": (-2, -1)}}, r"leave no value for tau\[1\]"),
        ({**PLAIN, "bounds": {"damping": (0, 1)}}, "'damping', which is no parameter"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        ProcessEstimator(**arguments).fit(STEP, LAG)
