import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sysid
from sysid import AutoEstimator, ProcessEstimator, VolterraEstimator
from sysid.models import IIR
from tests.families import FAMILIES, long

pytestmark = pytest.mark.filterwarnings("error")
RECORD = FAMILIES["hammerstein"].record


@pytest.mark.parametrize("name", ["iir", long("narmax"), "hammerstein", long("wiener")])
def test_the_plants_own_family_wins(name):
    family = FAMILIES[name]
    u, y = family.record(600, noise=0.05)
    auto = AutoEstimator(effort="quick").fit(u, y)
    assert type(auto.best_estimator_) is family.kind
    assert family.error(auto) < 0.01
    assert "process" not in set(auto.leaderboard_["family"])
    assert auto.leaderboard_["rmse"][0] == pytest.approx(0.05 * y.std(), rel=0.15)
    assert list(auto.leaderboard_) == ["family", "rmse", "n_parameters", "seconds", "note"]


def test_it_answers_as_its_winner_and_repeats():
    u, y = RECORD(300, noise=0.05)
    auto = AutoEstimator(["linear", "hammerstein"], dt=2.0).fit(u, y)
    best, copy = auto.best_estimator_, pickle.loads(pickle.dumps(auto))
    assert_array_equal(copy.predict_ahead(u, y, 2), best.predict_ahead(u, y, 2))
    assert (auto.summary(), auto.model_.dt) == (best.summary(), 2.0)
    assert auto.fit(u, y).model_.parameters == copy.model_.parameters
    assert "dropped early" in auto.leaderboard_["note"][1]


def test_a_failure_is_a_row():
    families = [VolterraEstimator(memory=90), "linear"]
    board = AutoEstimator(families).fit(*RECORD(300)).leaderboard_
    assert board["family"].tolist() == ["linear", "VolterraEstimator(memory=90)"]
    assert board["note"][1].startswith("failed: Too few samples")
    with pytest.raises(ValueError, match=r"No family could be fitted.*Too few samples"):
        AutoEstimator().fit([0, 1], [0, 1])


def test_a_single_step_gets_a_process_model():
    u = 1.0 * (np.arange(300) >= 40)
    y = IIR([0, 0, 0, 0.1], [1, -0.95]).simulate(u) + 0.02 * np.random.default_rng(0).normal(
        size=300
    )
    auto = AutoEstimator().fit(u, y)
    assert isinstance(auto.best_estimator_, ProcessEstimator)
    assert auto.predict(np.full(5, 1.0)) - auto.predict(np.zeros(5)) == pytest.approx(2, abs=0.02)
    assert auto.leaderboard_["family"][1] == "linear"
    assert "cannot show a nonlinearity" in auto.leaderboard_["note"][2]


@pytest.mark.long
def test_outliers_several_outputs_and_a_constant_one():
    u, y = RECORD(400, noise=0.02)
    frame = pd.DataFrame({"spiky": y + 20.0 * (np.arange(400) % 150 == 70), "stuck": 3.0})
    auto = AutoEstimator(["linear", "hammerstein"], loss="huber").fit(u, frame)
    assert np.abs(auto.predict(u) - np.c_[y, frame["stuck"]])[20:].max() < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"families": 3}, "A family must be"),
        ({"families": []}, "at least one"),
        ({"effort": 1}, "effort"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        AutoEstimator(**arguments).fit(*RECORD(100))


def test_the_shared_arguments_reach_a_given_estimator():
    u, y = FAMILIES["iir"].record(300, noise=0.05)
    given = sysid.IIREstimator(2, 2, 1, loss="absolute", polish=True)
    auto = AutoEstimator([given], loss="huber", bounds={"b[1]": (0, 0.5)}).fit(u, y)
    winner = auto.best_estimator_
    assert (winner.loss, winner.polish, given.loss) == ("huber", True, "absolute")
    assert auto.model_.parameters["b[1]"] == 0.5
