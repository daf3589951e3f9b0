"""How a simulation gets its first state from measured outputs."""

import numpy as np

from sysid._core.records import fill_gaps
from sysid._core.typing import Array
from sysid.models._base.structure import Structure, lane

_LEVEL_SAMPLES, _LATER_SAMPLES = 50, 200


class Opening:
    """The first samples of a record, which fill the delay lines and hint at the hidden states."""

    def __init__(self, structure: Structure, u: Array, y: Array) -> None:
        self.structure, max_lag = structure, structure.max_lag
        self.u = u[:max_lag]
        self.u_level = u[: max_lag + _LEVEL_SAMPLES].mean(axis=0)
        self.y = y[: max_lag + 1]
        self.y_filled = fill_gaps(y[: max_lag + _LEVEL_SAMPLES])[: max_lag + 1]

    def guess(self, theta: Array) -> Array:
        """Return likely hidden states (h, lanes)."""
        return self.structure.guess(self.u_level, self.y_filled, theta).take(
            self.structure.hidden, 0
        )

    def measured(self, theta: Array) -> Array:
        """Return the hidden states (h,) as far as they were measured, and NaN for the others."""
        if not self.structure.measures_state:
            return np.full(len(self.structure.hidden), np.nan)
        state = self.structure.guess(self.u_level, self.y, lane(theta))
        return state[:, 0].take(self.structure.hidden)

    def state(self, theta: Array, hidden: Array) -> Array:
        """Return the state (s, lanes) after the opening."""
        state = np.zeros((self.structure.n_states, theta.shape[1]))
        if len(self.u):
            self.structure.run(self.u[:, :, None], theta, state)
        state[self.structure.hidden] = hidden
        return state

    def sensitivity(self, theta: Array, hidden: Array) -> tuple[Array, Array]:
        """Return that state (s,) and its derivatives by theta and the hidden states (s, p + h)."""
        structure, p = self.structure, len(theta)
        state = np.zeros(structure.n_states)
        dstate = np.zeros((len(state), p + len(hidden)))
        if len(self.u):
            structure.differentiate(self.u, theta, state, dstate)
        state[structure.hidden] = hidden
        dstate[structure.hidden] = np.eye(len(hidden), dstate.shape[1], p)
        return state, dstate


def simulate_from_outputs(structure: Structure, theta: Array, u: Array, y_init: Array) -> Array:
    """Simulate from the state that best explains the first outputs.

    The samples that only fill the delay lines are returned as measured. Where ``y_init`` is too
    short for them, the signals count as constant before the record.
    """
    spare = 0 if structure.measures_state else min(len(structure.hidden), len(y_init))
    start = min(structure.max_lag, len(y_init) - spare)
    padding = ((structure.max_lag - start, 1), (0, 0))
    u_padded, y_padded = np.pad(u, padding, "edge"), np.pad(y_init, padding, "edge")
    opening = Opening(structure, u_padded, y_padded)
    with np.errstate(all="ignore"):
        hidden = fit_hidden(opening, theta, u[start : len(y_init)], y_init[start:])
    state = opening.state(lane(theta), lane(hidden))[:, 0]
    return np.vstack([fill_gaps(y_init)[:start], structure.simulate(u[start:], theta, state)])


def fit_hidden(opening: Opening, theta: Array, u: Array, y: Array) -> Array:
    """Fit the hidden states to outputs.

    A few noisy samples cannot tell slow modes apart, and their best fit may swing wildly later.
    Such a fit is made again, with the later response held near that of the guess as firmly as
    the noise warrants.
    """
    guess = opening.guess(lane(theta))[:, 0]
    if np.isnan(y).all() or not len(guess):
        return guess
    hidden, noise = _least_squares(opening, theta, u, y, np.ones(len(y)))
    longer = np.pad(u, ((0, _LATER_SAMPLES), (0, 0)), "edge")
    states = opening.state(np.tile(lane(theta), 2), np.c_[guess, hidden])
    runs = opening.structure.run(longer[:, :, None], np.tile(lane(theta), 2), states)[len(u) :]
    spread = max(float(fill_gaps(y).std(axis=0).max()), noise)
    if (
        not np.isfinite(runs[..., 0]).all()
        or np.abs(np.diff(runs)).max() <= 10.0 * spread
        or not noise
    ):
        return hidden
    weights = np.r_[
        np.ones(len(y)), np.full(len(runs), noise / (3.0 * spread * np.sqrt(len(runs))))
    ]
    return _least_squares(opening, theta, longer, np.vstack([y, runs[..., 0]]), weights)[0]


def _least_squares(
    opening: Opening, theta: Array, u: Array, y: Array, weights: Array
) -> tuple[Array, float]:
    """Return the hidden states of least weighted error, and the standard deviation left over."""
    from scipy.optimize import least_squares  # slow to import

    structure, guess = opening.structure, opening.guess(lane(theta))[:, 0]
    measured, known = opening.measured(theta), ~np.isnan(y)
    seen, weights = ~np.isnan(measured), weights[np.nonzero(known)[0]]

    def residuals(hidden: Array) -> Array:
        state = opening.state(lane(theta), lane(hidden))[:, 0]
        errors = structure.simulate(u, theta, state) - y
        return np.concatenate([weights * errors[known], (hidden - measured)[seen]])

    def jacobian(hidden: Array) -> Array:
        _, dy = structure.differentiate(u, theta, *opening.sensitivity(theta, hidden))
        return np.vstack([weights[:, None] * dy[known][:, len(theta) :], np.eye(len(hidden))[seen]])

    size = np.linalg.norm(residuals(guess))
    if not 0.0 < size < np.inf:
        return guess, 0.0
    # Solving for a scaled step makes the tolerances and the trust region free of units.
    reach = np.linalg.norm(jacobian(guess), axis=0)
    unit = size / np.where(reach > 1e-8 * reach.max(), reach, np.inf)
    if not np.isfinite(unit).all():
        return guess, 0.0
    result = least_squares(
        lambda step: residuals(guess + unit * step) / size,
        np.zeros(len(guess)),
        lambda step: np.nan_to_num(jacobian(guess + unit * step) * unit / size),
        gtol=1e-13,
        xtol=1e-12,
        max_nfev=60,
    )
    # An exact fit says nothing of the noise.
    spare = np.inf if result.cost < 1e-16 else max(len(result.fun) - len(guess), 1)
    return guess + unit * result.x, float(size * np.sqrt(2.0 * result.cost / spare))
