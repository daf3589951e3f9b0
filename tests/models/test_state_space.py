import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from benchmarks.state_space.plants import innovation_plant, pairs
from sysid.models import StateSpace
from sysid.models._base.composite import spans
from sysid.models._state_space.system import (
    System,
    balanced_truncation,
    modal_coordinates,
    with_poles_mirrored,
)
from tests.zoo import MODELS, excite

PLANT = innovation_plant(np.random.default_rng(0))
MODEL = StateSpace(*PLANT[:3], 0, PLANT.K, noise_covariance=PLANT.noise)


def system(A, B, C):
    q, m = len(C), B.shape[1]
    return System(A, B, C, np.zeros((q, m)), np.empty((len(A), 0)), np.zeros(m), np.zeros(q))


def impulse_response(realization, length=30):
    return [
        realization.C @ np.linalg.matrix_power(realization.A, k) @ realization.B
        for k in range(length)
    ]


@pytest.mark.parametrize("name", ["state space", "fitted state space"])
def test_the_attributes_are_the_whole_model_for_scipy(name):
    model = MODELS[name]
    u = np.vstack([model.input_offset, excite(model)])
    y = signal.dlsim((model.A, model.B, model.C, model.D, 1), u - model.input_offset)[1]
    assert_allclose(model.simulate(u, initial_state="steady"), y + model.output_offset, atol=1e-12)


def test_the_printed_matrices_are_the_attributes():
    model, printed = MODELS["state space"], {}
    exec(model.equation()[model.equation().index("A = ") :], printed)
    for name in "ABCDK":
        assert_allclose(printed[name], getattr(model, name))
    assert "y1[k], y2[k] = C x[k] + D v[k] + [0.5, -1] + e[k]" in model.equation()


def test_numbers_and_vectors_stand_for_matrices():
    assert_allclose(StateSpace(0.5, 1, 2, 0).simulate([1, 0, 0]), [0, 2, 1])
    model = StateSpace(np.diag([0.5, 0.2]), [1, 1], [1, -1], 0)
    assert (model.B.shape, model.C.shape, model.K, model.noise_covariance) == (
        (2, 1),
        (1, 2),
        None,
        None,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((4, 3))}, r"A must have the shape \(4, 4\)"),
        ({"B": np.ones((3, 2))}, r"B must have the shape \(4, 2\)"),
        ({"K": np.ones((2, 4))}, r"K must have the shape \(4, 2\)"),
        ({"D": np.nan}, "D must be finite"),
        ({"input_offset": [1, 2, 3]}, "input_offset must have 2 value"),
        ({"noise_covariance": [[1, 2], [2, 1]]}, "no negative variance"),
    ],
)
def test_wrong_matrices_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        StateSpace(**{"A": PLANT.A, "B": PLANT.B, "C": PLANT.C, "D": 0} | change)


def test_a_filter_that_is_sampled_fast_comes_from_control_whole():
    continuous = control.ss(*signal.zpk2ss(*signal.butter(8, 1.0, analog=True, output="zpk")))
    sampled = control.ss(continuous, inputs="valve").sample(2 * np.pi / 100)
    model, u = StateSpace.from_control(sampled), np.ones(2000)
    assert (model.dt, model.input_names) == (sampled.dt, ("valve",))
    assert_allclose(model.simulate(u), control.forced_response(sampled, U=u).outputs, atol=1e-12)
    assert model.simulate(u)[-1] == pytest.approx(1.0)
    assert_allclose(model.to_control().A, sampled.A)
    with pytest.raises(ValueError, match="not in discrete time"):
        StateSpace.from_control(continuous)


def test_the_units_of_the_states_do_not_matter():
    # A piston in m and m/s, and its pressure in Pa.
    piston = control.ss([[0, 1, 0], [-100, -10, 1e-5], [0, -1e9, -5]], [0, 0, 1e9], [1, 0, 0], 0)
    model = StateSpace.from_control(piston.sample(1e-3), initial_state="steady")
    assert_allclose(model.simulate(np.ones(5)), 20.0, rtol=1e-6)
    slow = control.ss(control.tf(*signal.butter(8, 2e-3 * np.pi, analog=True)))
    model = StateSpace.from_control(slow.sample(10.0))
    assert_allclose(model.operating_point(1.0).outputs, 1.0, rtol=1e-6)
    assert_allclose(model.linearize(0, continuous=True)(5e-3j), slow(5e-3j), rtol=1e-5)


@pytest.mark.parametrize("steps", [1, 4])
def test_predictions_are_the_conditional_means_also_around_gaps(steps):
    rng, (A, B, C, K, noise), length = np.random.default_rng(1), PLANT, 40
    u, y = rng.standard_normal((2, length, 2))
    y[10:13], y[20, 0] = np.nan, np.nan
    # The covariance of all outputs of a plant that starts at rest.
    echoes = [np.eye(2), *impulse_response(system(A, K, C), length)]
    spread = np.block([[echoes[i - j] * (i >= j) for j in range(length)] for i in range(length)])
    covariance = spread @ np.kron(np.eye(length), noise) @ spread.T
    expected = signal.dlsim((A, B, C, np.zeros((2, 2)), 1), u)[1]
    errors = (y - expected).ravel()
    for k in range(steps, length):
        seen = np.flatnonzero(~np.isnan(errors[: 2 * (k - steps + 1)]))
        weights = np.linalg.solve(covariance[np.ix_(seen, seen)], errors[seen])
        expected[k] += covariance[2 * k : 2 * k + 2, seen] @ weights
    assert_allclose(MODEL.predict_ahead(u, y, steps), expected, atol=5e-3)


def test_the_predictor_has_exact_sensitivities_across_gaps():
    structure, rng = MODEL.structure.predictor, np.random.default_rng(2)
    u, theta, p = rng.standard_normal((40, 4)), MODEL.theta, len(MODEL.theta)
    u[7:9, 2:], u[20, 3] = np.nan, np.nan
    moves = 1e-6 * np.eye(p + 4)
    runs = [
        structure.run(u[..., None], theta[:, None] + s[:p], s[p:].copy()) for s in (moves, -moves)
    ]
    slopes = structure.differentiate(u, theta, np.zeros(4), np.eye(4, p + 4, p))[1]
    assert_allclose(slopes, (runs[0] - runs[1]) / 2e-6, rtol=1e-6, atol=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 9), st.booleans())
def test_modal_coordinates_keep_the_system_and_decouple_its_blocks(seed, n, repeated):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) / np.sqrt(2 * n)
    original = system(
        np.triu(A, 1) + 0.5 * np.eye(n) if repeated else A, *rng.normal(size=(2, n, n))
    )
    left, right, blocks = modal_coordinates(original, 100)
    modal = original.projected(left, right)
    kept = np.zeros((n, n))
    for place in spans(blocks):
        kept[place, place] = modal.A[place, place]
    assert_allclose(
        impulse_response(modal._replace(A=kept)), impulse_response(original), 1e-6, 1e-6
    )


def test_distinct_modes_get_a_block_each_the_slowest_first():
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((50, 50))
    A = mixing @ pairs(np.linspace(0.95, 0.99, 25), np.linspace(0.1, 3, 25)) @ np.linalg.inv(mixing)
    mixed = system(A, rng.standard_normal((50, 1)), rng.standard_normal((1, 50)))
    left, right, blocks = modal_coordinates(mixed, 1000)
    assert blocks == (2,) * 25
    assert_allclose(np.abs(np.linalg.eigvals((left @ A @ right)[:2, :2])), 0.99)


def test_truncation_drops_the_state_that_nothing_drives():
    full = system(np.diag([0.9, 0.5, -0.7]), np.array([[1.0], [0.0], [1.0]]), np.ones((1, 3)))
    states = signal.dlsim(
        (full.A, full.B, np.eye(3), np.zeros((3, 1)), 1), np.sin(np.arange(99) ** 2)
    )
    smaller = balanced_truncation(full, np.linalg.qr(states[1], "r"), 2, 100)
    assert_allclose(impulse_response(smaller), impulse_response(full), atol=1e-10)


def test_only_the_unstable_poles_are_mirrored():
    A = np.array([[2.0, 1.0, 3.0], [0.0, 0.3, 1.0], [0.0, 0.0, -1.25]])
    assert_allclose(sorted(np.linalg.eigvals(with_poles_mirrored(A, 1.0))), [-0.8, 0.3, 0.5])
