"""GreyBoxEstimator. Each pair of equations takes a second to compile, so the tests share few."""

import math
import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import sysid
from sysid import GreyBoxEstimator
from sysid.exceptions import (
    DivergenceWarning,
    ExcitationWarning,
    ExtrapolationWarning,
    PoorFitWarning,
)
from tests.families import relative_error

pytestmark = pytest.mark.filterwarnings("error")

TRUE = {"pole": 0.8, "gain": 0.5, "bend": 0.2}
RANGES = {"pole": (-0.99, 0.99), "gain": (0, 2), "bend": (-1, 1)}


def lag(x, u, p):
    return p.pole * x[0] + p.gain * u[0] + p.bend * u[0] ** 2


def first(x, u, p):
    return x[0]


def estimator(parameters=RANGES, **arguments):
    return GreyBoxEstimator(lag, first, parameters, 1, **{"random_state": 0} | arguments)


def response(u, pole, gain, bend, start):
    return lfilter([0, 1], [1, -pole], gain * u + bend * u**2, zi=[start])[0]


def record(n_samples=300, noise=0.0, seed=0, start=1.5):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, n_samples)
    return u, response(u, **TRUE, start=start) + noise * rng.standard_normal(n_samples)


def error(fitted):
    return relative_error(fitted, *record(seed=99))


@pytest.mark.parametrize(
    "parameters",
    [
        RANGES,
        dict.fromkeys(TRUE, 0.0),
        dict.fromkeys(TRUE, (0.1, -1, 1)),
        {"pole": (None, 1), "gain": (0, None), "bend": (-np.inf, np.inf)},
        {"pole": 50.0, "gain": 1.0, "bend": (-1, 1)},
    ],
    ids=["ranges", "starts", "both", "open ranges", "a start that diverges"],
)
def test_discrete_parameters_are_recovered(parameters):
    assert estimator(parameters).fit(*record()).model_.parameters == pytest.approx(TRUE, abs=1e-7)


def test_estimates_and_standard_errors_are_those_of_curve_fit():
    u, y = record(noise=0.05)
    expected, covariance = curve_fit(response, u, y, [*TRUE.values(), 1.5])
    fitted = estimator().fit(u, y)
    assert_allclose(
        [*fitted.model_.parameters.values(), *fitted.initial_states_[0]], expected, 1e-5
    )
    assert_allclose(list(fitted.standard_errors_.values()), np.diag(covariance)[:3] ** 0.5, 0.25)
    assert fitted.result_.fun == pytest.approx(np.mean((response(u, *expected) - y) ** 2))


def pendulum(x, u, p):
    return x[1], p.torque * u[0] - p.drag * u[1] - p.damping * x[1] - p.gravity * math.sin(x[0])


def both(x, u, p):
    return x


def test_continuous_parameters_are_recovered_with_several_inputs_and_outputs():
    true = {"torque": 2.0, "drag": 0.7, "damping": 0.4, "gravity": 5.0}
    u, states = np.random.default_rng(0).uniform(-1, 1, (80, 2)), [[1.0, -0.5]]
    for a, b in u[:-1]:

        def slope(_, x, force=2.0 * a - 0.7 * b):
            return x[1], force - 0.4 * x[1] - 5.0 * math.sin(x[0])

        states.append(solve_ivp(slope, (0, 0.1), states[-1], rtol=1e-9, atol=1e-9).y[:, -1])
    u, y = pd.DataFrame(u, columns=["motor", "wind"]), pd.DataFrame(states, columns=["at", "rate"])
    ranges = dict.fromkeys(true, (0.01, 20))
    fitted = GreyBoxEstimator(pendulum, both, ranges, 2, continuous=True, dt=0.1, random_state=0)
    assert fitted.fit(u, y).model_.parameters == pytest.approx(true, rel=1e-5)
    assert_allclose(fitted.initial_states_, [[1.0, -0.5]], atol=1e-5)
    assert "at[k], rate[k] = both(" in fitted.model_.equation()
    with pytest.raises(ValueError, match=r"\['wind', 'motor'\].*\['motor', 'wind'\]"):
        fitted.predict(u[["wind", "motor"]])
    with pytest.warns(ExcitationWarning, match="move together"):
        fitted.fit(np.c_[u.motor, u.motor], fitted.model_.simulate(np.c_[u.motor, u.motor]))


@pytest.mark.parametrize(
    "arguments",
    [
        {"parameters": RANGES | {"bend": 0.1}, "fixed": ["bend"]},
        {"parameters": RANGES | {"bend": (0.1, -1, 1)}, "fixed": "bend"},
        {"parameters": RANGES | {"bend": (0.1, 0.1)}},
        {"parameters": RANGES | {"bend": 0.1}, "fixed": ["bend"], "bounds": (0.3, 1)},
        {"parameters": RANGES | {"bend": (-1, 0.1)}},
        {"bounds": {"bend": (None, 0.1)}},
    ],
)
def test_fixed_values_and_limits_hold_and_the_rest_is_optimal(arguments):
    u, y = record()
    rest = curve_fit(lambda u, a, b, x: response(u, a, b, 0.1, x), u, y, [0.8, 0.5, 1.5])[0]
    is_pressed = "fixed" not in arguments and arguments.get("parameters", RANGES)["bend"][0] < 0.1
    with pytest.warns(ConvergenceWarning, match="bend") if is_pressed else nullcontext():
        found = estimator(**arguments, disturbance="white").fit(u, y).model_.parameters
    assert found["bend"] == 0.1
    assert_allclose([found["pole"], found["gain"]], rest[:2], 1e-4)


def test_with_every_parameter_fixed_only_the_state_is_fitted():
    fitted = estimator(TRUE, fixed=list(TRUE)).fit(*record())
    assert fitted.model_.parameters == TRUE
    assert fitted.result_.fun < 1e-12


def test_each_record_has_its_own_state():
    starts = [-3.0, 0.0, 5.0]
    u, y = zip(*(record(40, seed=i, start=x) for i, x in enumerate(starts)), strict=True)
    listed = estimator().fit(list(u), list(y))
    grouped = estimator().fit(np.hstack(u), np.hstack(y), groups=np.repeat(list("cba"), 40))
    for fitted in (listed, grouped):
        assert fitted.model_.parameters == pytest.approx(TRUE, abs=1e-7)
        assert_allclose(fitted.initial_states_[:, 0], starts, atol=1e-6)


def test_from_rest_the_state_is_zero():
    fitted = estimator(initial_state="rest").fit(*record(start=0.0))
    assert fitted.model_.parameters == pytest.approx(TRUE, abs=1e-7)
    assert_array_equal(fitted.initial_states_, [[0.0]])
    assert (
        estimator(initial_state="rest", disturbance="white").fit(*record(start=1.5)).result_.fun
        > 1e-3
    )


def ripple(x, u, p):
    return p.pole * x[0] + p.size * math.sin(p.pitch * u[0])


def rippled(seed):
    u = np.random.default_rng(seed).uniform(-1, 1, 200)
    return u, lfilter([0, 1], [1, -0.6], np.sin((40 + 8 * seed) * u))


RIPPLE = {"pole": (0, 0.95), "size": (0.1, 3), "pitch": (1, 100)}


@pytest.mark.parametrize("seed", range(6))
def test_auto_finds_the_best_of_competing_minima(seed):
    fitted = GreyBoxEstimator(ripple, first, RIPPLE, 1, random_state=seed).fit(*rippled(seed))
    assert fitted.model_.parameters["pitch"] == pytest.approx(40 + 8 * seed)


def test_lm_stays_in_the_nearest_minimum_and_the_poor_fit_is_told():
    with pytest.warns(PoorFitWarning):
        local = GreyBoxEstimator(ripple, first, RIPPLE, 1, solver="LM").fit(*rippled(0))
    assert local.model_.parameters["pitch"] < 30


@pytest.mark.parametrize("solver", ["DE", "pso", "CMA-ES", "Nelder-Mead", "LM"])
def test_named_solvers_reach_the_optimum(solver):
    u, y = record(100, noise=0.05)
    fitted = estimator(solver=solver, max_evaluations=6000).fit(u, y)
    assert fitted.result_.fun < 1.05 * estimator().fit(u, y).result_.fun
    assert fitted.result_.nfev <= 6000


def test_a_named_solver_is_not_handed_the_answer():
    with pytest.warns(ConvergenceWarning, match="above the optimum"):
        rough = estimator(solver="HS", max_evaluations=150).fit(*record())
    polished = estimator(solver="HS", max_evaluations=150, polish=True).fit(*record())
    assert error(polished) < 1e-6 < 1e-3 < error(rough)


def test_a_seed_repeats_the_fit_and_a_second_fit_forgets_the_first():
    u, y = record(noise=0.05)
    refitted = estimator().fit(*record(50, seed=5)).fit(u, y)
    assert refitted.model_.parameters == clone(refitted).fit(u, y).model_.parameters


def test_a_fit_survives_pickling_and_saving(tmp_path):
    u, y = record()
    fitted = estimator().fit(u, y)
    fitted.model_.save(tmp_path / "lag.json")
    loaded = sysid.load(tmp_path / "lag.json", equations=(lag, first))
    assert_array_equal(loaded.simulate(u), fitted.predict(u))
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(u), fitted.predict(u))


def test_equations_that_numba_refuses_are_fitted_as_python():
    def update(x, u, p):
        return lag(x, u, p)

    slow = GreyBoxEstimator(update, first, dict.fromkeys(TRUE, 0.5), 1, solver="LM")
    with pytest.warns(UserWarning, match="run as Python.*lag") as caught:
        slow.fit(*record(40))
    assert len(caught) == 1
    assert slow.model_.parameters == pytest.approx(TRUE, abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {}}, "parameters must map"),
        ({"parameters": list(TRUE)}, "parameters must map"),
        ({"parameters": {1: 0.5}}, "names .* text"),
        ({"parameters": RANGES | {"gain": (1, 2, 3, 4)}}, "'gain' must be a value"),
        ({"parameters": RANGES | {"gain": (2, 1)}}, "range of 'gain'"),
        ({"parameters": RANGES | {"gain": "large"}}, "'gain'"),
        ({"parameters": RANGES | {"gain": np.nan}}, "'gain'"),
        ({"parameters": RANGES | {"gain": (5, 0, 2)}}, "'gain', 5.0, is outside"),
        ({"parameters": {"pole": 0.5, "gain": 1}}, r"bend.*\['pole', 'gain'\]"),
        ({"update": lambda x, u, p: p["mass"]}, r"mass.*\['pole', 'gain', 'bend'\]"),
        ({"update": lambda x, u, p: None}, "update must return numbers"),
        ({"update": lambda x, u: x}, r"\(x, u, p\)"),
        ({"update": lambda x, u, p: u[1]}, "fail on 1 state"),
        ({"update": "x + u"}, "must be functions"),
        ({"output": lambda x, u, p: (x[0], x[0])}, "output returns 2 value.*y has 1"),
        ({"fixed": ["mass"]}, r"fixed names \['mass'\]"),
        ({"fixed": ["gain"]}, "'gain' is fixed, so it needs a value"),
        ({"bounds": {"gain": (3, 4)}}, "no room for 'gain'"),
        ({"bounds": {"mass": (3, 4)}}, "mass"),
        ({"n_states": 2}, "update returns 1 value.*n_states is 2"),
        ({"n_states": 1.5}, "n_states must be a whole number"),
        ({"state_guess": [1, 2]}, "1 as state_guess"),
        ({"continuous": True}, "needs the sample time"),
        ({"continuous": True, "dt": 1.0, "substeps": 0}, "substeps"),
        ({"solver": "LS"}, "LS needs a model that is linear"),
        ({"parameters": RANGES | {"pole": (50, 60)}}, "without diverging"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        estimator().set_params(**arguments).fit(*record())


def test_every_container_gives_the_same_model():
    u, y = (np.round(100 * x) for x in record(100))
    local = estimator({"pole": 0.5, "gain": 1.0, "bend": 0.0}, solver="LM")
    expected = local.fit(u, y).predict(u)
    for wrap in (list, pd.Series, pd.DataFrame, np.float32, np.int16, lambda x: x[:, None]):
        predicted = local.fit(wrap(u), wrap(y)).predict(wrap(u))
        assert predicted.shape == np.shape(wrap(y))
        assert_allclose(predicted.ravel(), expected, atol=1e-9)


def heater(x, u, p):
    return p.pole * x[0] + p.gain * u[0] + p.offset


@pytest.mark.parametrize("units", [(1e5, 100, 350, 0.5), (0, 1e-9, 0, 1e-9), (0, 1e-6, 0, 1e6)])
def test_units_do_not_matter(units):
    u = record()[0]
    u, y = units[0] + units[1] * u, units[2] + units[3] * response(u, 0.8, 0.5, 0, 1.5)
    starts = {"pole": (0, 0.99), "gain": 0.0, "offset": 0.0}
    found = GreyBoxEstimator(heater, first, starts, 1, random_state=0).fit(u, y)
    assert found.model_.parameters["gain"] == pytest.approx(0.5 * units[3] / units[1], rel=1e-5)
    assert relative_error(found, u, y) < 1e-5


def test_bad_data_is_explained():
    u, y = record(100)
    for data, message in [
        ((u, y[1:]), "u has 100 samples and y has 99"),
        ((np.where(np.arange(100) == 17, np.inf, u), y), r"u .*row 17"),
        ((pd.Series(u), pd.Series(y, index=range(5, 105))), "indexes of u and y differ"),
        ((u[:3], y[:3]), "needs at least 4 samples"),
        ((np.full(100, 0.1), y), "never moves"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator().fit(*data)


def test_a_constant_output_gives_a_constant_model():
    u, starts = record(100)[0], {"pole": (0, 0.9), "gain": 1.0, "offset": 0.0}
    fitted = GreyBoxEstimator(heater, first, starts, 1, random_state=0).fit(u, np.full(100, 350.1))
    assert_allclose(fitted.predict(u[::-1]), 350.1, 1e-7)


@pytest.mark.parametrize("missing", [slice(100, 150), slice(None, None, 2), slice(30)])
def test_missing_outputs_leave_the_cost(missing):
    u, y = record()
    y[missing] = np.nan
    assert error(estimator().fit(u, y)) < 1e-6


def test_a_missing_input_splits_the_record():
    u, y = record()
    u[[100, 101, 200]] = np.nan
    fitted = estimator().fit(u, y)
    assert_allclose(fitted.initial_states_[:, 0], y[[0, 102, 201]], atol=1e-6)
    with pytest.raises(ValueError, match="u contains NaN in row 100"):
        fitted.predict(u)


def test_huber_ignores_spikes():
    u, y = record(1000, noise=0.02)
    clean = error(estimator().fit(u, y))
    y[[100, 333, 470, 702, 950]] += 20 * y.std() * np.array([1, -1, 1, 1, -1])
    assert error(estimator(loss="huber", screen=False).fit(u, y)) < 2 * clean


def test_poor_excitation_extrapolation_and_divergence_give_warnings():
    sine = np.sin(0.3 * np.arange(200))
    with pytest.warns(ExcitationWarning, match="single sine"):
        fitted = estimator().fit(sine, response(sine, **TRUE, start=0.0))
    with pytest.warns(ExtrapolationWarning, match="was fitted on"):
        fitted.predict(5 * sine)
    u = record(2000)[0]
    unstable = estimator(dict.fromkeys(TRUE, 1.0)).fit(u[:15], response(u[:15], 1.5, 1, 1, 0))
    with pytest.warns(DivergenceWarning):
        assert np.isnan(unstable.predict(np.clip(u, -0.5, 0.5), y_init=[5.0])[-1])


def test_a_time_series_needs_no_input():
    def logistic(x, u, p):
        return x[0] + p.rate * x[0] * (1 - x[0] / p.capacity)

    y = [2.0]
    for _ in range(60):
        y.append(y[-1] + 0.15 * y[-1] * (1 - y[-1] / 300))
    ranges = {"rate": (0.01, 1), "capacity": (10, 1e4)}
    fitted = GreyBoxEstimator(logistic, first, ranges, 1, random_state=0).fit(None, y)
    assert fitted.model_.parameters == pytest.approx({"rate": 0.15, "capacity": 300})


def explosive(x, u, p):
    return p["gain"] * (x[0] + x[1]), p["gain"] * (x[0] + x[1])


def first_state(x, u, p):
    return x[0]


def test_a_candidate_without_a_steady_state_keeps_its_guess():
    model = sysid.models.GreyBox(explosive, first_state, {"gain": 1e30}, 2)
    near = np.ones((2, 1))
    assert np.array_equal(model.structure.steady(np.ones((1, 1)), model.theta[:, None], near), near)


def cart(x, u, p):
    friction = p.viscous * x[1] + p.asymmetry * abs(x[1]) + p.coulomb * np.tanh(20 * x[1])
    return x[0] + 0.05 * x[1], x[1] + 0.05 * (p.gain * (u[0] - p.offset) - friction)


def cart_position(x, u, p):
    return x[0]


@pytest.mark.long
def test_a_drift_does_not_hide_the_wrong_offset_of_an_integrator():
    true = {"gain": 1, "offset": 0, "viscous": 2, "coulomb": 0.2, "asymmetry": 0.5}
    plant = sysid.models.GreyBox(cart, cart_position, true, 2)
    ranges = {"gain": (0.1, 5), "offset": (-0.5, 0.5), "viscous": (0.1, 5), "coulomb": (0, 0.5)}
    estimator = GreyBoxEstimator(
        cart, cart_position, ranges | {"asymmetry": 0}, 2, fixed="asymmetry", random_state=0
    )
    for seed in range(5):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.uniform(-1, 1, 25), 40)
        y = plant.simulate(u := u - u.mean()) + rng.normal(0, 1e-5, len(u))
        with warnings.catch_warnings(action="ignore"):  # of the drift, where it is kept
            assert estimator.fit(u, y).score(u, y) > 0.95
