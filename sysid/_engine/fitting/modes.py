"""Modes that are too slow for the record to confirm them."""

import numpy as np

from sysid._core.typing import Mask
from sysid._engine.fitting.bic import EXACT, bic_penalty
from sysid._engine.fitting.colour import mean_square
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.refine import affordable, with_poles_within
from sysid.models._base.structure import lane
from sysid.solvers._local.least_squares import LM

#: A mode is slow if more than this share of it outlasts half a record.
SLOW = 0.2
#: A mode that never fades needs the evidence of so many parameters.
SLOW_MODE_SIZE = 4.0
_NUDGE = _FADED = 1e-6
# The input is stopped at so many times, to see whether it leaves a trace.
_STOPS = 8
# A trace is plain at this share of the output's spread, and this many times the errors' size.
_PLAIN_SHARE, _PLAIN_RATIO = 0.1, 4.0


def slow_mode_share(fit: Fit) -> float:
    """Return the share of a disturbance of the state that outlasts half a record, at most 1.

    Such a slow mode may only have absorbed a drift.
    """
    objective, hidden = fit.objective, fit.model.structure.hidden
    if fit.task.horizon is not None or not len(hidden) or not objective.stretches:
        return 0.0
    index = int(np.argmax([len(stretch.u) for stretch in objective.stretches]))
    u, theta = objective.stretches[index].u, lane(fit.model.theta)
    with np.errstate(all="ignore"):
        states = np.tile(objective.state(index, theta, fit.x[None]), len(hidden) + 1)
        states[hidden, 1:] += _NUDGE * np.eye(len(hidden))
        objective.structure.run(u[: len(u) // 2, :, None], np.tile(theta, len(hidden) + 1), states)
        transition = (states[hidden, 1:] - states[hidden, :1]) / _NUDGE
    if not np.isfinite(transition).all():
        return 1.0
    return min(float(np.abs(np.linalg.eigvals(transition)).max()), 1.0)


def slowness(share: float) -> float:
    """Grade a mode from 0, if it fades to a millionth in half a record, to 1, if it never fades."""
    return float(1.0 - np.log(max(share, _FADED)) / np.log(_FADED))


def idle_share(fit: Fit, share: float) -> float:
    """Return the charge, in log cost, for a slow mode's ``share``: all of it, unless it is driven.

    From its first state alone, a mode can fit a drift or a hum, and gain far more than BIC asks.
    """
    if share < 0.1 * SLOW:
        return 0.0
    return 0.0 if _lasting_trace(fit) > _error(fit) else share


def is_plain_integrator(fit: Fit) -> bool:
    """Tell whether the input drives a slow mode so clearly that no drift could take its place."""
    least = max(_PLAIN_SHARE**2, _PLAIN_RATIO**2 * _error(fit))
    return slow_mode_share(fit) > SLOW and _lasting_trace(fit) > least


def _error(fit: Fit) -> float:
    return mean_square([own.ravel() for own in fit.errors])


def _lasting_trace(fit: Fit) -> float:
    """Return the mean square of what the input leaves in the output for good.

    The input is stopped at several times in the record's first half. Under an integrator, where
    the output ends depends on that time; under a mode that only makes a ramp, it lies on a line.
    """
    if not fit.task.n_inputs:
        return 0.0
    objective, theta = fit.objective, lane(fit.model.theta)
    index = int(np.argmax([len(stretch.u) for stretch in objective.stretches]))
    u = objective.stretches[index].u
    stops = np.linspace(0, len(u) // 2, _STOPS)
    inputs = np.where(np.arange(len(u))[:, None, None] < stops, u[:, :, None], lane(u.mean(axis=0)))
    with np.errstate(all="ignore"):
        states = np.tile(objective.state(index, theta, fit.x[None]), _STOPS)
        ends = objective.structure.run(inputs, np.tile(theta, _STOPS), states)[-1].T
        line = np.column_stack([np.ones(_STOPS), stops])
        trace = (ends - line @ np.linalg.pinv(line) @ ends) * objective.weights
    return mean_square([trace.ravel()]) if np.isfinite(trace).all() else 0.0


def _radius(fit: Fit) -> float:
    return float(SLOW ** (2.0 / fit.task.typical_length))


def slow_poles(fit: Fit) -> Mask:
    """Mark the parameters of slow poles that could be pulled back."""
    structure, theta = fit.model.structure, fit.model.theta
    if fit.task.at_rest or not (structure.stabilizable and fit.task.stable):
        return np.zeros(len(theta), dtype=bool)
    return structure.stabilized(theta, _radius(fit))[1]


def without_idle_integrator(fit: Fit, iterations: int = 40) -> Fit:
    """Pull poles back from the unit circle if the data does not need them there.

    A surplus pole can end there beside a zero, and fit the noise by its initial state. The cost is
    then fine, but the steady state, or the height of a resonance, is arbitrary.
    """
    if not (fit.loss.is_smooth and slow_poles(fit).any()):
        return fit
    pulled = with_poles_within(fit, _radius(fit) ** 2, LM(n_iterations=affordable(fit, iterations)))
    charge = SLOW_MODE_SIZE * bic_penalty(fit) + idle_share(fit, slow_mode_share(fit))
    return pulled if pulled.cost < fit.cost * np.exp(charge) + 1e-7 * EXACT else fit
