"""How the contest runs: its schedule, its workers, its progress, and Ctrl-C."""

import io
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from joblib import parallel_config
from pandas.testing import assert_frame_equal

from benchmarks.accuracy.simulated import experiment, random_wiener_hammerstein
from sysid import AutoEstimator, HammersteinEstimator, IIREstimator, NeuralStateSpaceEstimator
from sysid._core import deadline, progress
from sysid._core.jobs import on_demand
from sysid._engine.identification import Identification
from sysid.estimators._neural.family import NeuralFamily
from sysid.estimators._terms.narmax_family import NARMAXFamily
from sysid.models import Hammerstein
from tests.families import FAMILIES, long, tanks

pytestmark = pytest.mark.filterwarnings("ignore::sysid.exceptions.ExcitationWarning")
RECORD = FAMILIES["hammerstein"].record


def notes(auto):
    return auto.leaderboard_.set_index("family")["note"]


def test_only_the_families_that_can_win_search_in_full(monkeypatch):
    searches, select = [], Identification.select

    def noted(problem, *known):
        searches.append((type(problem.family).__name__, problem.task.is_hurried))
        return select(problem, *known)

    monkeypatch.setattr(Identification, "select", noted)
    auto = AutoEstimator(effort="quick").fit(*FAMILIES["narmax"].record(600, noise=0.05))
    assert auto.leaderboard_["family"][0] == "narmax"
    assert [search for search in searches if not search[1]][-1] == ("NARMAXFamily", False)
    assert ("ChainFamily", True) in searches
    assert ("ChainFamily", False) not in searches


@pytest.mark.long
@pytest.mark.parametrize("seed", [10, 11, 12])
def test_a_poor_first_look_does_not_lose_the_plants_family(seed):
    rng = np.random.default_rng([5, seed])
    u, y = experiment(random_wiener_hammerstein(rng), rng, 2000, 30)
    assert AutoEstimator().fit(u, y).leaderboard_["family"][0] == "wiener_hammerstein"


def test_the_shortest_time_limit_still_gives_a_model():
    u, y = RECORD(300, noise=0.05)
    auto = AutoEstimator(time_limit=1e-9).fit(u, y)
    assert auto.score(u, y) > 0.5
    assert notes(auto)["gru"] == "skipped: the time was over"


@pytest.mark.filterwarnings("ignore::sysid.exceptions.PoorFitWarning")
def test_the_time_limit_ends_a_search_that_is_under_way(monkeypatch):
    def endless(family, task, rng):
        monkeypatch.setattr(deadline, "time", SimpleNamespace(time=lambda: np.inf))
        return select(family, task, rng)

    select = NARMAXFamily.select
    monkeypatch.setattr(NARMAXFamily, "select", endless)
    auto = AutoEstimator(["linear", "hammerstein", "narmax"], time_limit=1e6)
    auto.fit(*RECORD(300, noise=0.05))
    assert isinstance(auto.model_, Hammerstein)
    assert notes(auto)["narmax"] == "skipped: the time was over"


def test_each_output_gets_its_own_structure():
    curved, linear = (FAMILIES[name].plant for name in ("hammerstein", "iir"))
    u, noise = RECORD(400)[0], np.random.default_rng(0).normal(0, 0.01, (400, 2))
    clean = np.c_[curved.simulate(u), linear.simulate(u)]
    auto = AutoEstimator(effort="quick", ensemble=False).fit(u, clean + noise)
    assert notes(auto)["hammerstein"] == ""
    assert np.std((auto.predict(u) - clean)[30:]) < 0.005


def test_one_worker_does_only_the_steps_that_are_asked_for():
    done = []
    steps = on_demand(
        [lambda n=n: n**2 for n in range(4)],
        lambda *place_and_result: done.append(place_and_result),
    )
    assert [steps[3](), steps[1]()] == [9, 1]
    assert done == [(3, 9), (1, 1)]


def two_tanks_contest(n_jobs):
    (u, y), other = tanks(200), tanks(200, seed=1, noise=0.0)[0]
    families = ["linear", "state_space", "arx", NeuralStateSpaceEstimator(2)]
    auto = AutoEstimator(families, ensemble=True, n_jobs=n_jobs, random_state=0)
    return auto.fit(u, np.c_[y, np.cumsum(y - y.mean()) / 30 + 0.01 * other])


def assert_same(first, second):
    assert first.model_.parameters == second.model_.parameters
    boards = (auto.leaderboard_.drop(columns="seconds") for auto in (first, second))
    assert_frame_equal(*boards, check_exact=True, check_categorical=False)


@pytest.fixture(scope="module")
def serial():
    return two_tanks_contest(None)


@pytest.mark.parametrize("backend", [long("loky"), long("multiprocessing"), long("threading")])
def test_the_model_does_not_depend_on_the_workers(backend, serial):
    with parallel_config(backend=backend):
        assert_same(two_tanks_contest(2), serial)


@pytest.mark.long
def test_the_same_contest_runs_on_a_dask_cluster(dask_client, serial):
    from distributed import get_task_stream

    with get_task_stream(dask_client) as stream, parallel_config(backend="dask"):
        spread = two_tanks_contest(2)
    assert len(stream.data) > 3
    assert_same(spread, serial)


@pytest.mark.long
def test_the_schedule_does_not_depend_on_the_workers():
    u, y = tanks(300)
    assert_same(*(AutoEstimator(n_jobs=n_jobs).fit(u, y) for n_jobs in (None, 2)))


def plain_interrupt(*_):
    raise KeyboardInterrupt


def wrapped_interrupt(*_):
    raise SystemError from KeyboardInterrupt()


@pytest.mark.parametrize(
    ("family", "name", "interrupt"),
    [(NARMAXFamily, "narmax", wrapped_interrupt), (NeuralFamily, "neural", plain_interrupt)],
)
def test_ctrl_c_keeps_the_best_finished_family(family, name, interrupt, monkeypatch):
    monkeypatch.setattr(family, "select", interrupt)
    auto = AutoEstimator(["linear", "hammerstein", name])
    with pytest.raises(KeyboardInterrupt) as caught:
        auto.fit(*RECORD(300, noise=0.05))
    assert caught.value.result is auto
    assert isinstance(auto.model_, Hammerstein)
    assert FAMILIES["hammerstein"].error(auto) < 0.02
    assert notes(auto)[name] == "interrupted"


@pytest.mark.filterwarnings("ignore::sysid.exceptions.DriftWarning")
def test_ctrl_c_keeps_the_disturbance_that_was_asked_for(monkeypatch):
    monkeypatch.setattr(NARMAXFamily, "select", plain_interrupt)
    u, y = FAMILIES["iir"].record(300, noise=0.05)
    with pytest.raises(KeyboardInterrupt) as caught:
        AutoEstimator(["linear", "narmax"], disturbance="drift").fit(u, y + np.arange(300) / 300)
    assert caught.value.result.model_.context.noise[0].drifts


def test_a_failure_after_an_earlier_ctrl_c_is_still_a_row():
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        auto = AutoEstimator(["linear", IIREstimator(na=400)]).fit(*RECORD(100))
    assert notes(auto).iloc[1].startswith("failed")


@pytest.mark.parametrize(
    ("family", "names"), [(NARMAXFamily, ["narmax", "hammerstein"]), (NeuralFamily, ["neural"])]
)
def test_ctrl_c_before_any_family_is_finished_leaves_no_model(family, names, monkeypatch):
    monkeypatch.setattr(family, "select" if names[1:] else "members", plain_interrupt)
    auto = AutoEstimator(names)
    with pytest.raises(KeyboardInterrupt):
        auto.fit(*RECORD(100))
    assert not hasattr(auto, "model_")


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "verbose", "is_shown"),
    [
        (Terminal, None, True),
        (Notebook, None, True),
        (io.StringIO, None, False),
        (Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_a_slow_fit_says_what_it_is_doing(stream, verbose, is_shown, monkeypatch):
    def slow(*arguments):
        deadline = time.monotonic() + (20.0 if is_shown else 0.1)
        while "narmax" not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        raise ValueError("too slow")

    monkeypatch.setattr(sys, "stderr", screen := stream())
    monkeypatch.setattr(NARMAXFamily, "select", slow)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_REFRESH", 0.01)
    monkeypatch.setattr(progress.multiprocessing, "parent_process", lambda: None)
    AutoEstimator(["linear", "narmax"], verbose=verbose).fit(*RECORD(100))
    assert ("trying narmax" in screen.getvalue()) == is_shown
    assert bool(screen.getvalue()) == is_shown


@pytest.mark.parametrize("kind", [IIREstimator, HammersteinEstimator])
def test_a_quick_fit_is_silent_on_a_terminal(kind, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(progress, "_PATIENCE", 1e3)
    kind().fit(*RECORD(100))
    assert not screen.getvalue()
