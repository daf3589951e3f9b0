"""How a simulation gets its first state from measured outputs."""

import numpy as np

from sysid._records import fill_gaps
from sysid._typing import Array
from sysid.models._structure import Structure, lane

_LEVEL_SAMPLES = 50


class Opening:
    """The first samples of a record, which fill the delay lines and hint at the hidden states."""

    def __init__(self, structure: Structure, u: Array, y: Array) -> None:
        self.structure, lead = structure, structure.lead
        self.u = u[:lead]
        self.u_level = u[: lead + _LEVEL_SAMPLES].mean(axis=0)
        self.y = y[: lead + 1]
        self.y_filled = fill_gaps(y[: lead + _LEVEL_SAMPLES])[: lead + 1]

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
    start = min(structure.lead, len(y_init) - spare)
    padding = ((structure.lead - start, 1), (0, 0))
    u_padded, y_padded = np.pad(u, padding, "edge"), np.pad(y_init, padding, "edge")
    opening = Opening(structure, u_padded, y_padded)
    hidden = _fit_hidden(opening, theta, u[start : len(y_init)], y_init[start:])
    state = opening.state(lane(theta), lane(hidden))[:, 0]
    return np.vstack([fill_gaps(y_init)[:start], structure.simulate(u[start:], theta, state)])


def _fit_hidden(opening: Opening, theta: Array, u: Array, y: Array) -> Array:
    from scipy.optimize import least_squares  # slow to import

    structure, guess = opening.structure, opening.guess(lane(theta))[:, 0]
    measured, known = opening.measured(theta), ~np.isnan(y)
    seen = ~np.isnan(measured)

    def residuals(hidden: Array) -> Array:
        state = opening.state(lane(theta), lane(hidden))[:, 0]
        errors = structure.simulate(u, theta, state) - y
        return np.concatenate([errors[known], (hidden - measured)[seen]])

    def jacobian(hidden: Array) -> Array:
        _, dy = structure.differentiate(u, theta, *opening.sensitivity(theta, hidden))
        return np.vstack([dy[known][:, len(theta) :], np.eye(len(hidden))[seen]])

    with np.errstate(all="ignore"):
        size = np.linalg.norm(residuals(guess)) if known.any() and len(guess) else 0.0
        if not 0.0 < size < np.inf:
            return guess
        # Solving for a scaled step makes the tolerances and the trust region free of units.
        reach = np.linalg.norm(jacobian(guess), axis=0)
        unit = size / np.where(reach > 1e-8 * reach.max(), reach, np.inf)
        if not np.isfinite(unit).all():
            return guess
        step = least_squares(
            lambda step: residuals(guess + unit * step) / size,
            np.zeros(len(guess)),
            lambda step: np.nan_to_num(jacobian(guess + unit * step) * unit / size),
            gtol=1e-13,
            xtol=1e-12,
            max_nfev=60,
        ).x
    fitted: Array = guess + unit * step
    return fitted
