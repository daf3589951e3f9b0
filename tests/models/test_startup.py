"""Starting a simulation from measured outputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sysid.models import IIR
from tests.zoo import MODELS, excite

NAMES = [
    "gain",
    "volterra2",
    "iir of two inputs",
    "fitted narmax",
    "narmax of two outputs",
    "fitted heat exchanger",
    "fitted wiener-hammerstein",
    "fitted multi-output",
]


def middle_of_a_run(model):
    u = 0.5 * excite(model, 260)
    return u[60:], model.simulate(u, initial_state="rest")[60:]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("length", [0, 1, 2, 3, 4, 5, 7, 12, 200])
def test_first_outputs_of_any_length(name, length):
    model, (u, y) = MODELS[name], middle_of_a_run(MODELS[name])
    structure, simulated = model.structure, model.simulate(u, y_init=y[:length])
    assert simulated.shape == y.shape
    assert np.isfinite(simulated).all()
    enough = length >= structure.max_lag + len(structure.hidden)
    first = structure.max_lag if enough else 150
    assert_allclose(simulated[first:], y[first:], atol=1e-5)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("missing", [slice(0, 1), slice(0, 6), slice(0, 30, 2), slice(15, 30)])
def test_first_outputs_with_gaps(name, missing):
    model, (u, y) = MODELS[name], middle_of_a_run(MODELS[name])
    first = y[:30].copy()
    first[missing] = np.nan
    simulated = model.simulate(u, y_init=first)
    assert np.isfinite(simulated).all()
    assert_allclose(simulated[10:], y[10:], atol=1e-5)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("length", [1, 2, 3])
def test_few_first_outputs_with_gaps(name, length):
    model, (u, y) = MODELS[name], middle_of_a_run(MODELS[name])
    first = y[:length].copy()
    first.flat[0] = np.nan
    assert np.isfinite(model.simulate(u, y_init=first)).all()
    assert_allclose(model.simulate(u, y_init=np.nan * first), model.simulate(u))


def test_the_state_is_the_least_squares_fit_to_noisy_outputs():
    decay = 0.9 ** np.arange(40)
    y = 3 * decay + np.random.default_rng(0).normal(size=40)
    simulated = IIR([1], [1, -0.9]).simulate(np.zeros(40), y_init=y)
    assert_allclose(simulated, decay * (decay @ y) / (decay @ decay))


def test_a_few_noisy_samples_do_not_set_off_slow_modes():
    slow = 0.99 * np.exp(1j * np.array([0.02, -0.02, 0.05, -0.05]))
    a = np.poly([*slow, 0.5]).real
    model, rng = IIR(np.poly(0.999 * slow).real, a), np.random.default_rng(0)
    u = rng.normal(size=300)
    y = model.simulate(u)
    noisy = y[:10] + 0.05 * rng.normal(size=10)
    assert np.abs(model.simulate(u, y_init=noisy) - y).max() < 3 * y.std()


def test_as_many_outputs_as_states_are_met_exactly():
    model, u = MODELS["heat exchanger"], np.full(20, 0.5)
    assert_allclose(model.simulate(u, y_init=[0.0, 0.0])[:2], 0.0, atol=1e-9)
