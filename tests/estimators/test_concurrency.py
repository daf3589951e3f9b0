import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from sysid import AutoEstimator, VolterraEstimator
from sysid.estimators._terms.volterra import VolterraFamily
from sysid.exceptions import PoorFitWarning
from tests.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SEARCH = {"max_evaluations": 1000, "random_state": 0}
JOBS = [
    *((family.fixed(), family) for family in FAMILIES.values()),
    (FAMILIES["volterra"].fixed(solver="IGHS", **SEARCH), FAMILIES["volterra"]),
    (FAMILIES["iir"].fixed(solver="L-SHADE", **SEARCH), FAMILIES["iir"]),
    (AutoEstimator(families=["linear", "volterra"]), FAMILIES["iir"]),
    (AutoEstimator(families=["linear", "volterra"]), FAMILIES["volterra"]),
]


def outcome(index):
    estimator, family = JOBS[index]
    u, y = family.record(300, noise=0.05)
    fitted = clone(estimator).fit(u, y)
    return fitted.model_.parameters, fitted.standard_errors_, fitted.predict(u).tolist()


@pytest.fixture(scope="module")
def serial():
    return list(map(outcome, range(len(JOBS))))


def test_fits_in_threads_give_the_serial_result_and_restore_the_settings(serial):
    with threadpool_limits(2):
        before = list(warnings.filters), threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(outcome, range(len(JOBS)))) == serial
        assert (warnings.filters, threadpool_info()) == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fits_after_a_fork_give_the_serial_result(serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert list(pool.map(outcome, range(len(JOBS)), timeout=120)) == serial


def test_a_contest_does_not_silence_another_thread():
    noise = np.random.default_rng(0).standard_normal((2, 300))

    class Interrupting(VolterraFamily):
        def select(self, task, rng):
            with ThreadPoolExecutor(1) as pool:
                pool.submit(VolterraEstimator(memory=1).fit, *noise).result()
            return super().select(task, rng)

    class Interrupted(VolterraEstimator):
        def _family(self):
            return Interrupting(3, 2, 0, 0.0)

    with pytest.warns(PoorFitWarning):
        AutoEstimator(families=[Interrupted(memory=3)]).fit(*FAMILIES["volterra"].record(300))
