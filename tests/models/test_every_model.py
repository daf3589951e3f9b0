import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sysid.models import Process
from sysid.models._base.structure import lane
from tests.zoo import FITTED, MODELS, excite

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def inputs(model, n_samples=60):
    return excite(model, n_samples).reshape(n_samples, -1)


@every_model
@pytest.mark.parametrize("lanes", [2, 7, 40])
def test_a_batch_equals_single_simulations(model, lanes):
    structure, u, rng = model.structure, inputs(model), np.random.default_rng(lanes)
    thetas = lane(model.theta) + 0.005 * rng.normal(size=(len(model.theta), lanes))
    states = 0.1 * rng.normal(size=(structure.n_states, lanes))
    single = [structure.simulate(u, thetas[:, j], states[:, j].copy()) for j in range(lanes)]
    batch = [structure.run(part[:, :, None], thetas, states) for part in (u[:2], u[2:])]
    assert_allclose(np.vstack(batch), np.stack(single, axis=2), atol=1e-10)


@every_model
def test_sensitivities_equal_finite_differences(model):
    structure, u, p = model.structure, inputs(model), len(model.theta)
    hidden = structure.hidden
    start = 0.1 * np.random.default_rng(2).normal(size=structure.n_states)

    def output(step):
        state = start.copy()
        state[hidden] += step[p:]
        return structure.simulate(u, model.theta + step[:p], state)

    steps = 1e-7 * np.eye(p + len(hidden))
    expected = np.stack([(output(step) - output(-step)) / 2e-7 for step in steps], axis=2)
    state, dstate = start.copy(), np.zeros((len(start), len(steps)))
    dstate[hidden, p + np.arange(len(hidden))] = 1
    parts = [
        structure.differentiate(part, model.theta, state, dstate) for part in np.split(u, [2, 31])
    ]
    assert_allclose(np.vstack([y for y, _ in parts]), output(0 * steps[0]), atol=1e-12)
    assert_allclose(np.vstack([dy for _, dy in parts]), expected, rtol=1e-5, atol=1e-6)


@every_model
def test_a_steady_start_stays_put(model):
    y = model.simulate(np.repeat(inputs(model)[:1], 30, axis=0), initial_state="steady")
    assert_allclose(y, np.repeat(y[:1], 30, axis=0), atol=1e-9)


@every_model
def test_first_outputs_recover_the_state(model):
    u = excite(model, 200)
    y = model.simulate(u)
    assert_allclose(model.simulate(u[100:], y_init=y[100:130])[30:], y[130:], atol=1e-6)


@pytest.mark.parametrize("model", FITTED.values(), ids=FITTED)
def test_the_form_in_user_units_is_the_same_model(model):
    u = excite(model)
    assert model.in_user_units().scaling.is_identity
    assert_allclose(model.in_user_units().simulate(u), model.simulate(u), atol=1e-8)


@every_model
def test_models_pickle_and_print(model):
    u, copy = excite(model), pickle.loads(pickle.dumps(model))
    assert_allclose(copy.simulate(u), model.simulate(u), rtol=0)
    assert copy.parameters == model.parameters
    sample = "" if isinstance(model, Process) else "[k]"
    assert f"{model.output_names[-1]}{sample} = " in model.equation()
