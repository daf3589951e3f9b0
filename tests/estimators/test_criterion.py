"""Records that would mislead a choice of structure by the training error alone."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from sysid import AutoEstimator, IIREstimator, NARMAXEstimator, WienerEstimator
from sysid.models import NARMAX

# Fresh inputs may reach a little beyond a short record.
pytestmark = pytest.mark.filterwarnings("ignore::sysid.exceptions.ExtrapolationWarning")

WHITE = np.random.default_rng(99).uniform(-1, 1, 1000)
STEPS = np.repeat(np.random.default_rng(98).uniform(-0.9, 0.9, 30), 50)


def generators(count):
    return [np.random.default_rng(seed) for seed in range(count)]


def first_order(u):
    return lfilter([0, 0.5], [1, -0.5], u)


def second_order(u):
    return lfilter([0, 1, 0.5], [1, -1.5, 0.7], u)


def recursion(step):
    """Return the plant y[k] = step(y[k-1], y[k-2], u[k-1])."""

    def plant(u):
        y = np.zeros(len(u))
        for k in range(2, len(u)):
            y[k] = step(y[k - 1], y[k - 2], u[k - 1])
        return y

    return plant


def noisy(y, share, rng):
    return y + share * y.std() * rng.normal(size=len(y))


def smooth(n, band, rng):
    """Return noise of unit variance with nothing above ``band`` cycles a sample."""
    x = lfilter(*butter(6, 2 * band), rng.normal(size=n + 200))[200:]
    return x / x.std()


def error(fitted, plant, u):
    """Return the RMS error in standard deviations of the true output; NaN after a divergence."""
    y = plant(u)
    return np.sqrt(np.mean((fitted.predict(u) - y)[30:] ** 2)) / y.std()


def test_a_model_from_white_noise_does_not_diverge_on_steps():
    # The feedback is bounded, but looks like a square in the small range that white noise reaches.
    plant = recursion(lambda y1, y2, u1: 0.8 * y1 + 0.5 * u1 - 0.25 * np.tanh(y1) ** 2)
    for rng in generators(4):
        u = rng.uniform(-1, 1, 300)
        fitted = NARMAXEstimator(y_lags=2, u_lags=2).fit(u, noisy(plant(u), 0.03, rng))
        assert error(fitted, plant, STEPS) < 0.7


def test_a_family_that_diverges_on_steps_loses():
    plant = recursion(lambda y1, y2, u1: 0.7 * y1 + 0.4 * u1 + 0.3 * y1**2 / (1 + y1**2))
    # The square fits the record better than a Wiener model, but has no bound.
    fragile = NARMAXEstimator(terms=["y[k-1]", "u[k-1]", "y[k-1]^2"])
    for rng in generators(3):
        u = rng.uniform(-1, 1, 300)
        auto = AutoEstimator(["wiener", fragile]).fit(u, noisy(plant(u), 0.03, rng))
        assert error(auto, plant, STEPS) < 0.4


def test_a_slow_drift_does_not_become_a_pole():
    # A pole at one can draw the drift from its initial state, and would drift on any other record.
    for rng in generators(4):
        u = rng.normal(size=500)
        y = second_order(u)
        drift = y.std() * np.linspace(-0.125, 0.125, 500)
        fitted = IIREstimator().fit(u, noisy(y, 0.1, rng) + drift)
        assert np.abs(fitted.model_.poles).max() == pytest.approx(np.sqrt(0.7), abs=0.02)
        assert error(fitted, second_order, rng.normal(size=1000)) < 0.05


def test_a_model_from_a_smooth_input_bears_a_little_noise_on_it():
    # Huge weights that cancel on a smooth input can imitate the pole that this model may not have.
    def plant(u):
        return lfilter([0, 0.1], [1, -0.9], u)

    for rng in generators(4):
        u = smooth(400, 0.03, rng)
        fitted = NARMAXEstimator(y_lags=0, degree=1).fit(u, noisy(plant(u), 0.003, rng))
        assert error(fitted, plant, smooth(600, 0.03, rng) + 0.01 * rng.normal(size=600)) < 0.3


def test_a_family_that_needs_a_perfectly_smooth_input_loses():
    def plant(u):
        return lfilter([0, 0.1], [1, -1.1, 0.28], u)

    # The first fits far better, with huge weights that cancel; the second lacks a pole.
    families = [IIREstimator(na=0, nb=12, delay=0), IIREstimator(na=1, nb=1, delay=1)]
    for rng in generators(4):
        u = smooth(400, 0.03, rng)
        auto = AutoEstimator(families).fit(u, noisy(plant(u), 0.001, rng))
        assert error(auto, plant, smooth(600, 0.03, rng) + 0.01 * rng.normal(size=600)) < 0.05


def test_slow_noise_seldom_adds_terms():
    # These 2000 samples of noise hold about ten independent ones, which terms can match by chance.
    exact = 0
    for rng in generators(6):
        u = np.repeat(rng.uniform(-1, 1, 100), 20)
        y = first_order(u)
        slow = lfilter([1], [1, -0.995], rng.normal(size=2000))
        y += y.std() * (0.1 * slow / slow.std() + 0.01 * rng.normal(size=2000))
        fitted = NARMAXEstimator(y_lags=2, u_lags=2).fit(u, y)
        exact += set(fitted.model_.parameters) - {"1"} == {"y[k-1]", "u[k-1]"}
    assert exact >= 4


def test_terms_whose_one_step_fit_diverges_still_get_a_good_fit():
    # No polynomial is right for this plant, and the one that predicts best often cannot run free.
    plant = recursion(lambda y1, y2, u1: y1 * y2 * (y1 + 2.5) / (1 + y1**2 + y2**2) + u1)
    products = combinations_with_replacement(["1", "y[k-1]", "y[k-2]", "u[k-1]"], 3)
    terms = ["*".join(factor for factor in term if factor != "1") or "1" for term in products]
    for rng in generators(5):
        u = rng.uniform(-1.3, 1.3, 600)
        fitted = NARMAXEstimator(terms=terms).fit(u, noisy(plant(u), 0.02, rng))
        assert error(fitted, plant, u) < 0.4


def test_a_hum_does_not_spoil_the_response():
    for rng in generators(4):
        u = rng.normal(size=500)
        y = second_order(u)
        hum = 0.15 * y.std() * np.sin(np.arange(500) / 20)
        fitted = IIREstimator().fit(u, noisy(y, 0.1, rng) + hum)
        assert error(fitted, second_order, rng.normal(size=1000)) < 0.06


def test_many_short_records_get_a_small_model():
    # Each further pole brings a free initial state to every record, which fits its noise.
    def plant(u):
        return np.clip(first_order(u), -0.4, 0.4)

    for rng in generators(1):
        inputs = rng.uniform(-1, 1, (12, 30))
        outputs = [plant(u)[20:] + 0.03 * rng.normal(size=10) for u in inputs]
        fitted = WienerEstimator(nb=1, delay=1).fit(list(inputs[:, 20:]), outputs)
        assert len(fitted.model_.parameters) <= 6  # the plant needs five
        assert error(fitted, plant, WHITE) < 0.2


def test_a_very_short_record_gets_a_small_model():
    # With as many unknowns as samples, a model fits anything.
    for rng in generators(4):
        u = rng.normal(size=20)
        fitted = IIREstimator().fit(u, noisy(first_order(u), 0.1, rng))
        assert len(fitted.model_.parameters) <= 4
        assert error(fitted, first_order, WHITE) < 0.15


def test_the_luckiest_of_hundreds_of_useless_terms_is_left_out():
    plant = NARMAX({"y[k-1]": 0.5, "u[k-1]": 0.8, "u[k-1]*y[k-1]": 0.3})
    for rng in generators(3):
        u = rng.uniform(-1, 1, 300)
        fitted = NARMAXEstimator().fit(u, noisy(plant.simulate(u), 0.1, rng))
        assert fitted.model_.parameters == pytest.approx(plant.parameters, abs=0.05)


def test_white_noise_adds_no_poles_or_zeros():
    # Any further coefficient lowers the error a little.
    for rng in generators(4):
        u = rng.normal(size=500)
        fitted = IIREstimator().fit(u, noisy(second_order(u), 0.1, rng))
        assert len(fitted.model_.parameters) == 5  # two poles, two weights and the offset
        assert error(fitted, second_order, WHITE) < 0.05
