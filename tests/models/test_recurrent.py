import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sysid
from sysid.models import RecurrentNetwork
from tests.zoo import MODELS, excite

NAMES = ["recurrent network", "gated cells", "filter bank", "fitted gated cells"]


def by_the_docstring(model, u, state):
    filters, update, reset, candidate, features, readout = model.layers
    f, h = np.split(state, [len(filters)])
    for sample in u:
        before = np.r_[1.0, sample, f]
        z, r = expit(update @ np.r_[before, h]), expit(reset @ np.r_[before, h])
        f, h = filters @ before, (1 - z) * h + z * np.tanh(candidate @ np.r_[before, r * h])
        yield readout @ np.r_[before, h, np.tanh(features @ np.r_[before, h])]


@pytest.mark.parametrize("name", NAMES)
def test_a_run_follows_the_equations(name):
    model = MODELS[name]
    u, state = excite(model), np.linspace(-0.5, 0.5, model.structure.n_states)
    run = model.simulate(u, initial_state=state)
    assert_allclose(run.ravel(), np.ravel(list(by_the_docstring(model, u, state))), atol=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_newtons_steady_state_is_where_a_run_settles(name):
    structure, theta = MODELS[name].structure, np.empty(0)
    u0 = np.full(structure.n_inputs, 0.4)
    found = structure.steady(u0[:, None], theta[:, None], np.zeros((structure.n_states, 1)))
    assert_allclose(found[:, 0], structure.settle(u0, np.zeros(1), theta), atol=1e-7)


def test_a_slow_filter_starts_in_steady_state():
    model = RecurrentNetwork([0, 0, 1], filters=[0, 2e-7, 1 - 1e-7], initial_state="steady")
    assert_allclose(model.simulate(np.full(5, 3.0)), 6.0, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"readout": [1.0]}, "readout needs a column"),
        ({"readout": [0, 1, 1], "filters": [[1, 2]]}, r"filters must have the shape \(1, 3\)"),
        ({"readout": [0, 1, 1], "candidate": [0, 1, np.nan]}, "candidate must be finite"),
    ],
)
def test_bad_matrices_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        RecurrentNetwork(**arguments)


@pytest.mark.parametrize(
    ("key", "value"),
    [("reset", []), ("readout", [[1.0]]), ("candidate", [[0.0]] * 65), ("delays", [-1, 0])],
)
def test_a_damaged_file_is_refused(key, value, tmp_path):
    MODELS["recurrent network"].save(path := tmp_path / "network.json")
    document = json.loads(path.read_text())
    assert document["version"] == 3
    document["model"][key] = value
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=rf"Cannot load.*model\.{key}"):
        sysid.load(path)
