"""The plants against the equations of their papers."""

import math
from collections import defaultdict
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sysid import datasets


def rational(u, y, e, k):
    above = 0.3 * y[k - 1] ** 2 + 0.8 * u[k - 1] + 0.6 * y[k - 2]
    return above / (1 + u[k - 1] ** 2 + y[k - 1] ** 2)


def heat_exchanger(u, y, e, k):
    w1, w2 = (x - 1.3228 * x**2 + 0.7671 * x**3 - 2.1755 * x**4 for x in (u[k - 1], u[k - 2]))
    return 1.608 * y[k - 1] - 0.6385 * y[k - 2] - 6.5306 * w1 + 5.5652 * w2


def sixth_order(u, y, e, k):
    drive = u[k] - 0.4 * u[k - 2] - 0.65 * u[k - 4] + 0.26 * u[k - 6]
    return drive + 0.77 * y[k - 2] + 0.8498 * y[k - 4] - 0.6486 * y[k - 6]


def bandpass(u, y, e, k):
    return -0.5926 * y[k - 1] - 0.1193 * y[k - 2] + 0.4404 * (u[k] - u[k - 2])


def narmax_1(u, y, e, k):
    noise = 0.5 * e[k - 1] + 0.2 * u[k - 1] * e[k - 2] + e[k]
    return 0.5 * y[k - 1] + u[k - 2] + 0.1 * u[k - 1] ** 2 + noise


def narmax_2(u, y, e, k):
    bell = math.exp(-(y[k - 1] ** 2))
    feedback = (0.8 - 0.5 * bell) * y[k - 1] + (-0.3 - 0.9 * bell) * y[k - 2]
    return feedback + u[k - 1] + 0.2 * u[k - 2] + 0.1 * u[k - 1] * u[k - 2] + e[k]


def narmax_3(u, y, e, k):
    feedback = -0.4 * y[k - 1] + 0.2 * y[k - 2] * y[k - 3] + 0.4 * y[k - 4] + 0.2 * y[k - 2] ** 2
    return feedback + 0.8 * u[k - 1] ** 3 + 0.3 * u[k - 3] + e[k]


OUTPUT_NOISE = {
    rational: datasets.make_rational,
    heat_exchanger: datasets.make_heat_exchanger,
    sixth_order: datasets.make_sixth_order_filter,
    bandpass: datasets.make_bandpass_filter,
}
INNER_NOISE = {
    equation: partial(datasets.make_narmax, plant)
    for plant, equation in enumerate([narmax_1, narmax_2, narmax_3], start=1)
}
PLANTS = OUTPUT_NOISE | INNER_NOISE


def from_rest(equation, u, e=()):
    inputs, y, e = (defaultdict(float, enumerate(signal)) for signal in (u, (), e))
    for k in range(len(u)):
        y[k] = equation(inputs, y, e, k)
    return [y[k] for k in range(len(u))]


@pytest.mark.parametrize("equation", PLANTS)
def test_a_plant_follows_its_equation(equation):
    data = PLANTS[equation](80, sigma=0.01, random_state=0)
    assert_allclose(data.y_clean, from_rest(equation, data.u), atol=1e-11)
    noisy = (
        from_rest(equation, data.u, data.e) if equation in INNER_NOISE else data.y_clean + data.e
    )
    assert_allclose(data.y, noisy, atol=1e-11)
    assert data.e.std() == pytest.approx(0.01, rel=0.3)
    assert_allclose(data.model.simulate(data.u), data.y_clean, atol=1e-11)


@pytest.mark.parametrize("make", PLANTS.values())
def test_the_seed_fixes_the_record_and_noise_leaves_the_input_alone(make):
    assert_array_equal(*(list(make(30, sigma=0.01, random_state=1)) for _ in range(2)))
    assert_array_equal(make(30, sigma=0.01, random_state=1).u, make(30, random_state=1).u)
    assert_array_equal(make(u=[0.1, 0.2]).u, [0.1, 0.2])
    with pytest.raises(ValueError, match="n_samples"):
        make(0)


def test_inputs_and_noise_are_those_of_the_papers():
    n, first = np.arange(51), datasets.make_narmax(1, 5000, random_state=0)
    sines = 2 / 3 * np.cos(n * 2 * np.pi / 3) + np.cos(n * 14 * np.pi / 15) / 6
    assert_allclose(datasets.make_bandpass_filter().u, sines, atol=1e-12)
    assert_allclose([abs(first.u).max(), abs(first.e).max()], [math.sqrt(3), 0.04], rtol=0.01)
    flow = datasets.make_heat_exchanger(random_state=0).u
    assert_allclose([flow.min(), flow.max()], [0.1, 0.9], atol=0.01)
