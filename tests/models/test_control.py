import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter

from sysid.exceptions import ExtrapolationWarning
from sysid.models import IIR, NARMAX, HeatExchanger
from sysid.models._base.model import with_context
from tests.models.exports import CORNERS, FAR, excitation, simulated
from tests.zoo import FITTED, LOWPASS, MODELS, TWO_INPUTS, excite

DRIVEN = {name: model for name, model in (MODELS | CORNERS | FAR).items() if model.input_names}


@pytest.mark.parametrize("model", DRIVEN.values(), ids=DRIVEN)
def test_the_linearisation_predicts_small_deviations(model):
    u0 = model.scaling.u_offset + 0.33 * model.scaling.u_scale
    wiggle = 1e-4 * model.scaling.u_scale * excite(model, 30).reshape(30, -1)
    wiggle[0] = 0
    up, down = (simulated(model, u0 + s * wiggle, initial_state="steady") for s in (1, -1))
    system = model.linearize(u0)
    x, predicted = np.zeros(system.nstates), []
    for u in wiggle:
        predicted.append(system.C @ x + system.D @ u)
        x = system.A @ x + system.B @ u
    assert_allclose(predicted, (up - down) / 2, atol=1e-5 * np.abs(up - down).max() + 1e-12)
    assert_allclose(model.operating_point(u0).outputs, up[0])


def test_the_slope_is_exact_in_any_unit():
    system = NARMAX({"y[k-1]": 0.5, "tanh(1e9*u[k-1])": 1e-9}).linearize(0.0)
    assert_allclose(system.dcgain(), 2, rtol=1e-14)


def test_only_an_iir_without_offset_is_a_state_space():
    linear = [LOWPASS, MODELS["gain"], CORNERS["scaled iir"], CORNERS["scaled iirs"]]
    assert all(type(model.to_control()) is control.StateSpace for model in linear)
    others = [TWO_INPUTS, FITTED["fitted iir"], HeatExchanger()]
    assert all(type(model.to_control()) is control.NonlinearIOSystem for model in others)


def test_the_zero_state_is_rest_even_where_rest_is_remote():
    model = with_context(FAR["fitted heat exchanger far from zero"], training=None)
    u = excitation(model, 10)
    response = control.input_output_response(model.to_control(), np.arange(10), u.T, squeeze=True)
    assert_allclose(response.outputs, model.simulate(u, initial_state="rest"), rtol=1e-9)


def test_names_and_sample_time_carry_over():
    model = HeatExchanger(input_names=["pump.flow"], output_names=["pump_flow"], dt=np.float32(2))
    for system in (model.to_control(), model.linearize(0.5)):
        assert (system.input_labels, system.output_labels) == (["pump_flow_"], ["pump_flow"])
        assert system.dt == 2
    assert LOWPASS.to_control().dt is True
    assert LOWPASS.to_control(0.1).dt == 0.1
    with pytest.warns(UserWarning, match="nothing is resampled"):
        assert model.to_control(1).dt == 1
    with pytest.raises(ValueError, match="dt must be a positive"):
        model.to_control(0)


def test_a_pickled_system_closes_a_loop():
    plant = pickle.loads(pickle.dumps(HeatExchanger(dt=1.0).to_control()))
    pi = control.tf([-0.05, 0.04], [1, -1], 1.0, inputs="e", outputs="u")
    error = control.summing_junction(["r", "-y"], "e", dt=1.0)
    loop = control.interconnect([plant, pi, error], inputs="r", outputs="y")
    y = control.input_output_response(loop, np.arange(150), np.full(150, -2.0)).outputs
    assert y[-1] == pytest.approx(-2, abs=0.01)


@pytest.mark.parametrize(
    ("b", "a"),
    [
        ([0, 0, 0, 2, 1], [1, -0.5]),
        ([1], [1, -0.9, 0.4, 0.1]),
        ([3], [1]),
        ([[0, 0, 1], [2, 1, 0]], [1, -0.7]),
    ],
)
def test_a_filter_comes_back_from_python_control(b, a):
    model = IIR(b, a, dt=0.5, output_names=["level"])
    copy = IIR.from_control(model.to_control())
    assert_allclose(copy.a, a)
    assert_allclose(copy.b, b, atol=1e-14)
    assert_array_equal(copy.b.cumsum(axis=-1) == 0, np.cumsum(b, axis=-1) == 0)
    assert (copy.dt, copy.output_names) == (0.5, ("level",))


def test_transfer_functions_are_read_in_descending_powers_of_z():
    model = IIR.from_control(control.tf([4], [2, -1, 0, 0], True), input_names=["flow"])
    assert (model.b.tolist(), model.a.tolist()) == ([0, 0, 0, 2], [1, -0.5])
    assert (model.dt, model.input_names, model.output_names) == (None, ("flow",), ("y",))
    pair = IIR.from_control(control.tf([[[1], [1, 0]]], [[[1, -0.5], [1, 0.3]]], 1))
    u = excite(pair)
    parts = IIR([0, 1], [1, -0.5]).simulate(u[:, 0]), IIR([1], [1, 0.3]).simulate(u[:, 1])
    assert_allclose(pair.simulate(u), sum(parts), atol=1e-12)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf([1], [1, 1]), "not in discrete time"),
        (control.tf([1, 0, 0], [1, 1], True), "not causal"),
        (control.ss(0.5, 1, [[1], [2]], [[0], [0]], True), "one output"),
        (([1], [1, 1]), "not tuple"),
    ],
)
def test_systems_that_are_no_iir_are_refused(system, message):
    with pytest.raises(ValueError, match=message):
        IIR.from_control(system)


@pytest.mark.parametrize("form", [control.ss, control.tf])
def test_a_filter_is_reproduced_or_refused(form):
    plant, u = form(control.tf(*butter(8, 1, analog=True))), np.ones(200)
    expected = control.forced_response(control.ss(plant).sample(0.3), inputs=u).outputs
    assert_allclose(IIR.from_control(plant.sample(0.3)).simulate(u), expected, atol=1e-8)
    for dt in (2 * np.pi / 100, 1 / 100):
        with pytest.raises(ValueError, match=r"cannot hold .*StateSpace\.from_control"):
            IIR.from_control(form(control.ss(plant).sample(dt)))


@pytest.mark.parametrize("form", [control.ss, control.tf])
@pytest.mark.parametrize("den", [[1, 0, 0, 0], [1, 0, 1], [1e3, 1], [1, -1, 0]])
def test_poles_on_or_near_the_unit_circle_are_no_reason_to_refuse(den, form):
    plant, u = control.ss(control.tf(1, den)).sample(0.05), np.ones(100)
    expected = control.forced_response(plant, inputs=u).outputs
    assert_allclose(IIR.from_control(form(plant)).simulate(u), expected, rtol=1e-7)


def test_a_stepper_gives_numbers_warns_once_and_survives_bad_input():
    model, u = FITTED["fitted iir"], [0.0, 5.0, 6.0]
    stepper = model.stepper("rest")
    with pytest.warns(ExtrapolationWarning) as caught:
        y = [stepper.step(level) for level in u]
    with pytest.raises(ValueError, match="finite"):
        stepper.step(np.nan)
    y.append(stepper.step(0))
    assert len(caught) == 1
    assert all(type(value) is float for value in y)
    assert_allclose(y, with_context(model, training=None).simulate([*u, 0], initial_state="rest"))
