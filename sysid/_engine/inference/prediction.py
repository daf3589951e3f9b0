"""The width of the band around a free run."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sysid._core.reduction import triangle
from sysid._core.typing import Array
from sysid._core.warnings import muted
from sysid._engine.inference.uncertainty import Uncertainty
from sysid.models._base.averaged import Averaged, weighted
from sysid.models._base.model import is_curved
from sysid.models._base.noise import NoiseFilter, NoiseModel
from sysid.models._base.simulation import (
    first_outputs,
    free_run,
    member_runs,
    own_start,
    steady_state,
)
from sysid.models._base.startup import MeasuredStart, Prior
from sysid.models._model import Model

_BLOCK_SIZE = 1 << 18
# Samples of constant input that show how the steady state depends on the parameters.
_SETTLING = 2000
_BIAS_SHARE = 0.5


def band_variances(uncertainty: Uncertainty, u: Array, y_init: Any) -> Array:
    """Return the variance (T, q) of measured minus simulated."""
    return _where_fitted(uncertainty, u, y_init) + _beyond_the_data(uncertainty.model, u, y_init)


def _beyond_the_data(model: Model, u: Array, y_init: Any) -> Array | float:
    """Outside the training range, a curve may stop, or go on as steeply as it does inside.

    The band allows for both, each as a uniform error of that size.
    """
    training = model.context.training
    if training is None or not is_curved(model) or not training.excess(u).any():
        return 0.0
    edge = np.clip(u, training.u_min, training.u_max)
    mirrored = np.clip(2.0 * edge - u, training.u_min, training.u_max)
    with muted(), np.errstate(all="ignore"):
        run, stopped, inside = (free_run(model, own, y_init, None) for own in (u, edge, mirrored))
        variances = ((run - stopped) ** 2 + (stopped - inside) ** 2) / 3.0
    return np.where(np.isnan(variances), np.inf, variances)


def _where_fitted(uncertainty: Uncertainty, u: Array, y_init: Any) -> Array:
    """Errors on held-out data show what the theory leaves out: that the structure is not right."""
    noise, model = uncertainty.noise, uncertainty.model
    excess = 0.0 if uncertainty.held_out is None else np.maximum(uncertainty.held_out - noise, 0.0)
    if not isinstance(model.structure, Averaged):
        return _by_theory(uncertainty, u, y_init) + excess
    with np.errstate(all="ignore"):
        runs = model.scaling.outputs(member_runs(model, u, y_init))
        shares = model.structure.shares(runs)
        spread = weighted((runs - weighted(runs, shares)) ** 2, shares) * model.scaling.y_scale**2
    # Part of the excess is the members' spread on the folds, which that on this input replaces.
    return np.where(np.isnan(spread), np.inf, noise + _BIAS_SHARE * excess + spread)


def _by_theory(uncertainty: Uncertainty, u: Array, y_init: Any) -> Array:
    """Add up what the noise, the parameters and the first state contribute."""
    model, variances = uncertainty.model, np.tile(uncertainty.noise, (len(u), 1))
    y, p, prior = first_outputs(model, y_init, None, len(u)), len(model.theta), Prior.of(model)
    scale = model.scaling.y_scale
    white = (NoiseModel(),) * len(scale), np.sqrt(uncertainty.noise) / scale
    noise, sigma = white if prior is None else prior[1:]
    with np.errstate(all="ignore"):
        if y is not None and (prior is not None or len(y) > model.structure.max_lag):
            start = MeasuredStart(model.structure, model.theta, model.scaling.inputs(u), y, prior)
            first, (state, dstate, given) = len(y), _fitted_start(start, sigma)
            known, sigma = start.known, sigma if prior is None else start.sigma
        else:
            first, (state, dstate) = 0, _policy_start(model, u[0])
            given, known = np.empty((0, len(scale), p)), np.empty((0, len(scale)), dtype=bool)
        # What the given outputs foretell of the noise also makes up for other errors.
        forecast = NoiseFilter(noise, dstate.shape[1])
        forecast.advance(given, known)
        for slopes in _sensitivities(model, u[first:], state, dstate):
            own = sigma**2 * forecast.advance(slopes, np.zeros(slopes.shape[:2], dtype=bool))
            own += uncertainty.variances(slopes[..., :p] @ uncertainty.directions)
            own += np.square(slopes[..., p:]).sum(axis=-1)
            variances[first : first + len(own)] = own * scale**2
            first += len(own)
    return np.where(np.isnan(variances), np.inf, variances)


def _sensitivities(model: Model, u: Array, state: Array, dstate: Array) -> Iterator[Array]:
    rows = max(_BLOCK_SIZE // (dstate.shape[1] + 1), 64)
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


def _fitted_start(start: MeasuredStart, sigma: Array) -> tuple[Array, Array, Array]:
    """Return the state after the given outputs, its derivatives, and those of these outputs.

    The derivatives are by ``theta`` and by unit noises.
    """
    theta, hidden, p = start.theta, start.hidden, len(start.theta)
    given = np.nan_to_num(start.slopes(hidden)[:, :, :-1], posinf=0.0, neginf=0.0)
    if start.prior is None:
        rows, cutoff, size = given[start.known], 1e-8, np.sqrt(np.mean(sigma**2))
    else:
        rows, cutoff, size = np.nan_to_num(start.rows(hidden)[:, :-1]), 1e-15, 1.0
    # The state makes up for part of an error in the parameters, and takes on part of the noise.
    inverse, mixing = np.linalg.pinv(rows[:, p:], cutoff), np.eye(p + len(hidden))
    mixing[p:] = np.hstack([-inverse @ rows[:, :p], size * triangle(np.array(inverse.T, float)).T])
    state, dstate = start.opening.sensitivity(theta, hidden)
    if len(u := start.u[start.skipped : len(start.y)]):
        start.structure.differentiate(u, theta, state, dstate)
    return state, dstate @ mixing, given @ mixing
