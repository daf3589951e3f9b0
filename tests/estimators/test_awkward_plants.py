"""Plants that mislead one-step fits: with default arguments, the noise alone limits the error."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from sysid.exceptions import PoorFitWarning
from sysid.models import IIR
from tests.families import FAMILIES, WIENER_TYPES, every_search, families, relative_error

pytestmark = pytest.mark.filterwarnings("error")
recursive = families(slow=[*WIENER_TYPES, "hammerstein"], without=["volterra"])


@families(slow=["wiener-hammerstein"], without=["volterra"])
def test_a_resonant_plant_at_20_db(family):
    plant = family.around(IIR([0, 0.1, 0.08], [1, -1.8, 0.95]))
    fitted = family.auto().fit(*family.record(noise=0.1, plant=plant))
    assert family.error(fitted, plant) < 0.025


@recursive
def test_heavy_oversampling_at_40_db(family):
    plant, rng = family.around(IIR(*butter(2, 0.01))), np.random.default_rng(0)
    u, fresh = np.repeat(rng.uniform(-1, 1, (2, 30)), 100, axis=1)
    y = plant.simulate(u)
    fitted = family.auto().fit(u, y + 0.01 * y.std() * rng.standard_normal(len(y)))
    assert relative_error(fitted, fresh, plant.simulate(fresh)) < 0.003


@every_search
def test_a_long_dead_time(family):
    u, y = family.record(1030, noise=0.02)
    fitted = family.auto().fit(u[30:], y[:-30])
    u_new, y_new = family.record(seed=1)
    assert relative_error(fitted, u_new[30:], y_new[:-30]) < 0.006
    if family is not FAMILIES["neural"]:  # which finds the dead time even with its sizes fixed
        with pytest.warns(PoorFitWarning, match="dead time"):
            family.fixed().fit(u[30:], y[:-30])


@every_search
def test_a_direct_term(family):
    u, y = family.record(noise=0.02)
    fitted = family.auto().fit(u[:-1], y[1:])
    u_new, y_new = family.record(seed=1)
    assert relative_error(fitted, u_new[:-1], y_new[1:]) < 0.006


@recursive
@pytest.mark.filterwarnings("ignore::sysid.exceptions.ExtrapolationWarning")
def test_an_integrator_around_its_balance(family):
    rng = np.random.default_rng(0)
    u, fresh = 50 + np.repeat(rng.uniform(-1, 1, (2, 100)), 10, axis=1)
    y, expected = (lfilter([0, 0.1], [1, -1], x - 50) + 7 for x in (u, fresh))
    fitted = family.auto().fit(u, y + 0.01 * y.std() * rng.standard_normal(len(y)))
    assert relative_error(fitted, fresh, expected) < 0.05
