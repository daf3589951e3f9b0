import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete, dlsim, lfilter

from sysid.exceptions import DivergenceWarning
from sysid.models import GreyBox

U = np.random.default_rng(0).uniform(-1, 1, (30, 2))


def spring(x, u, p):
    stiffness, _, _ = p
    return x[1], -stiffness * x[0] - p.damping * x[1] + p["input gain"] * u[0] + p[-1] * u[1]


def position_and_push(x, u, p):
    return np.array([x[0], p[0] * u[1]])


def test_runge_kutta_converges_to_the_exact_solution_at_fourth_order():
    matrices = [[0, 1], [-4, -0.5]], [[0, 0], [2, 2]], [[1, 0], [0, 0]], [[0, 0], [0, 4]]
    exact = dlsim(cont2discrete(tuple(map(np.array, matrices)), 0.2), U)[1]
    parameters, errors = {"stiffness": 4, "damping": 0.5, "input gain": 2}, []
    for substeps in (2, 4):
        options = {"continuous": True, "dt": 0.2, "substeps": substeps}
        model = GreyBox(spring, position_and_push, parameters, 2, **options)
        errors.append(np.abs(model.simulate(U) - exact).max())
    assert errors[1] < 1e-5
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


def plain_python(value):
    return value


def test_equations_that_numba_refuses_run_as_python_with_one_warning():
    def update(x, u, p):
        pole, _ = p
        return [plain_python(pole * x[0] + p["gain"] * p.gain / p[1] * math.sqrt(u[0]))]

    model, u = GreyBox(update, lambda x, u, p: x, {"pole": 0.5, "gain": 2}, 1), np.abs(U[:, 0])
    with pytest.warns(UserWarning, match="run as Python.*plain_python") as caught:
        first, second = model.simulate(u), model.simulate(u)
    assert len(caught) == 1
    assert_allclose([first, second], [lfilter([0, 2], [1, -0.5], np.sqrt(u))] * 2)
    with pytest.warns(DivergenceWarning, match="at sample 2"):
        assert_allclose(model.simulate([1, -1, 1, 1]), [0, 2, np.nan, np.nan])
