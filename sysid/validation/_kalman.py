"""An extended Kalman filter for any model, so that one that cannot run free can still predict."""

from typing import NamedTuple

import numpy as np

from sysid._core.records import Record, fill_gaps
from sysid._core.typing import Array
from sysid.models._base.structure import Structure

_STEP = 1e-6
# The first state is taken as this many times less sure than a measurement.
_FIRST_VARIANCE = 1e4


class Filters(NamedTuple):
    """Filters that run side by side, as lanes."""

    structure: Structure
    #: (parameters, lanes)
    theta: Array
    #: The variance of the noise on each output.
    noise: Array
    #: How far each hidden state must move to show in the outputs as much as that noise.
    sizes: Array
    #: For each lane, the variance by which the states move in a sample, in those sizes.
    ratios: Array
    #: For each lane, the matrix by which the hidden states leak away in a sample.
    leaks: Array | None = None

    def run(self, record: Record, pushes: Array | None = None) -> tuple[Array, Array]:
        """Return the one-step errors (T, outputs, lanes) and hidden states (T, states, lanes).

        ``pushes``, shaped like those states, is added to them after each sample.
        """
        structure, (u, y), lanes = self.structure, record, len(self.ratios)
        hidden, n, known = structure.hidden, len(self.sizes), ~np.isnan(y)
        first = structure.level(u[0], fill_gaps(y)[0], self.theta[:, 0])
        state, theta = np.tile(first[:, None], lanes), np.repeat(self.theta, n + 1, axis=1)
        steps = _STEP * np.maximum(np.abs(first[hidden]), self.sizes)
        probes = np.zeros((len(first), 1, n + 1))
        probes[hidden, 0, 1 + np.arange(n)] = steps
        moving, noise = self.ratios[:, None, None] * np.diag(self.sizes**2), np.diag(self.noise)
        variance = np.tile(_FIRST_VARIANCE * np.diag(self.sizes**2), (lanes, 1, 1))
        errors, states = np.empty((*y.shape, lanes)), np.empty((len(u), n, lanes))
        for k in range(len(u)):
            states[k] = state[hidden]
            moved = (state[:, :, None] + probes).reshape(len(first), -1)
            outputs = structure.run(u[k : k + 1, :, None], theta, moved)[0]
            after = moved.reshape(-1, lanes, n + 1)
            if self.leaks is not None:
                before = state[hidden, :, None] + probes[hidden]
                after[hidden] -= np.einsum("lij,jlp->ilp", self.leaks, before)
            both = np.concatenate([after[hidden], outputs.reshape(-1, lanes, n + 1)])
            slopes = ((both[..., 1:] - both[..., :1]) / steps).transpose(1, 0, 2)
            slopes[:, n:] *= known[k, :, None]
            errors[k] = y[k, :, None] - both[n:, :, 0]
            joint = slopes @ variance @ slopes.mT
            gain = _divided(joint[:, n:, :n], joint[:, n:, n:] + noise).mT
            variance = joint[:, :n, :n] - gain @ joint[:, n:, :n] + moving
            variance = 0.5 * (variance + variance.mT)
            state = after[:, :, 0]
            state[hidden] += np.einsum(
                "lij,jl->il", gain, np.where(known[k, :, None], errors[k], 0)
            )
            if pushes is not None:
                state[hidden] += pushes[k]
        return np.where(known[..., None] & ~np.isfinite(errors), np.inf, errors), states


def _divided(values: Array, by: Array) -> Array:
    if by.shape[1] == 1:
        return values / by
    try:
        return np.asarray(np.linalg.solve(by, values), float)
    except np.linalg.LinAlgError:  # a lane has run away, and must not stop the others
        return values / by.diagonal(axis1=1, axis2=2)[..., None]


def whole_states(structure: Structure, theta: Array, u: Array, hidden: Array) -> Array:
    """Return the state (states, T) before each sample, from the hidden ones (T, hidden)."""
    lag, states = structure.max_lag, np.zeros((structure.n_states, len(u)))
    if lag:  # the other states are delay lines, which the last inputs fill
        past = np.pad(u, ((lag, 0), (0, 0)), "edge")[:-1]
        run_from_each(structure, theta, past, states, lag)
    states[structure.hidden] = hidden.T
    return states


def run_from_each(structure: Structure, theta: Array, u: Array, states: Array, steps: int) -> Array:
    """Move column k of ``states`` on by ``u[k : k + steps]``, and return the last outputs."""
    lanes = states.shape[1]
    thetas = np.repeat(theta[:, None], lanes, axis=1)
    for step in range(steps):
        y = structure.run(np.ascontiguousarray(u[step : step + lanes].T)[None], thetas, states)
    return np.transpose(y[0])
