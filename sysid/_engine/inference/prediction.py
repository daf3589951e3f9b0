"""The width of the band around a free run."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sysid._core.reduction import triangle
from sysid._core.typing import Array
from sysid._engine.inference.uncertainty import Uncertainty
from sysid.models._base.simulation import first_outputs, own_start, steady_state
from sysid.models._base.startup import Opening, fit_hidden
from sysid.models._model import Model

_BLOCK_SIZE = 1 << 18
# Samples of constant input that show how the steady state depends on the parameters.
_SETTLING = 2000


def band_variances(uncertainty: Uncertainty, u: Array, y_init: Any) -> Array:
    """Return the variance (T, q) of measured minus simulated: noise, parameters and first state."""
    model, variances = uncertainty.model, np.tile(uncertainty.noise, (len(u), 1))
    y_first, p = first_outputs(model, y_init, None, len(u)), len(model.theta)
    with np.errstate(all="ignore"):
        if y_first is not None and len(y_first) > model.structure.max_lag:
            start, (state, dstate) = model.structure.max_lag, _fitted_start(uncertainty, u, y_first)
        else:
            start, (state, dstate) = 0, _policy_start(model, u[0])
        for slopes in _sensitivities(model, u[start:], state, dstate):
            own = uncertainty.variances(slopes[..., :p] @ uncertainty.directions)
            own += np.square(slopes[..., p:]).sum(axis=-1)
            variances[start : start + len(own)] += own * model.scaling.y_scale**2
            start += len(own)
    return np.where(np.isnan(variances), np.inf, variances)


def _sensitivities(model: Model, u: Array, state: Array, dstate: Array) -> Iterator[Array]:
    rows = max(_BLOCK_SIZE // dstate.shape[1], 64)
    for start in range(0, len(u), rows):
        inputs = model.scaling.inputs(u[start : start + rows])
        yield model.structure.differentiate(inputs, model.theta, state, dstate)[1]
        dstate[np.abs(dstate) < 1e-100] = 0.0  # subnormal numbers are slow


def _policy_start(model: Model, u0: Array) -> tuple[Array, Array]:
    state = np.array(own_start(model, u0))
    dstate = np.zeros((len(state), len(model.theta)))
    if model.context.initial_state != "rest" and steady_state(model, u0) is not None:
        samples = model.structure.max_lag + (_SETTLING if len(model.structure.hidden) else 0)
        for _ in _sensitivities(model, np.tile(u0, (samples, 1)), state, dstate):
            pass
    return state, dstate


def _fitted_start(uncertainty: Uncertainty, u: Array, y: Array) -> tuple[Array, Array]:
    """Return the state that ``y`` gives, and its derivatives by ``theta`` and by unit noises."""
    model = uncertainty.model
    structure, theta, max_lag, p = (
        model.structure,
        model.theta,
        model.structure.max_lag,
        len(model.theta),
    )
    inputs = model.scaling.inputs(u[: len(y)])
    opening, known = Opening(structure, inputs, y), ~np.isnan(y[max_lag:])
    hidden = fit_hidden(opening, theta, inputs[max_lag:], y[max_lag:])
    state, dstate = opening.sensitivity(theta, hidden)
    slopes = structure.differentiate(inputs[max_lag:], theta, state.copy(), dstate.copy())[1]
    measured = np.eye(len(hidden), p + len(hidden), p)[~np.isnan(opening.measured(theta))]
    rows = np.nan_to_num(np.vstack([slopes[known], measured]), posinf=0.0, neginf=0.0)
    # The state makes up for part of an error in the parameters, and takes on part of the noise.
    inverse = np.linalg.pinv(rows[:, p:], 1e-8)
    size = np.sqrt(np.mean(uncertainty.noise / model.scaling.y_scale**2))
    noise = size * triangle(np.asarray(inverse.T, float)).T
    by_state = dstate[:, p:]
    return state, np.hstack([dstate[:, :p] - by_state @ inverse @ rows[:, :p], by_state @ noise])
