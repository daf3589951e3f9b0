"""Predictions of a system in innovation form from its past outputs."""

from dataclasses import replace

import numpy as np

from sysid._core.reduction import column_norms
from sysid._core.typing import Array, Mask
from sysid.models._state_space.structure import LinearStates
from sysid.models._state_space.system import System, observability_root

# An unknown first state may give a response of unit size for about so many samples.
_HORIZON = 50
# The gain has reached K once the doubt about the state is this share of the noise's variance.
_SETTLED = 1e-6


def kalman_predictions(
    structure: LinearStates,
    theta: Array,
    covariance: Array,
    signals: tuple[Array, Array],
    state: Array,
    is_known: bool,
    steps: int,
) -> Array:
    """Predict y from u and from the outputs ``steps`` or more before, starting from a state.

    The gain is K, except while the filter learns an unknown state, at the start and after gaps.
    """
    (u, y), system = signals, structure.split(theta)
    seen = observability_root(system, _HORIZON)
    root = np.linalg.pinv(seen / (sizes := column_norms(seen)), 1e-5) / sizes[:, None]
    doubt = (0.0 if is_known else _HORIZON) * root @ root.T
    u, x = structure.delayed(u, state.copy()), state[: structure.order].copy()
    predictor = replace(structure, delays=(0,) * u.shape[1], predicts=True)
    ahead, corrections = np.empty(y.shape), np.empty((len(y), len(x)))
    gaps, k = np.r_[np.flatnonzero(np.isnan(y).any(axis=1)), len(y)], 0
    while k < len(y):
        stop = gaps[np.searchsorted(gaps, k)]
        if stop > k and np.sum(seen @ doubt * seen) < _SETTLED * covariance.trace():
            ahead[k:stop] = predictor.simulate(np.hstack([u[k:stop], y[k:stop]]), theta, x)
            corrections[k:stop] = (y[k:stop] - ahead[k:stop]) @ system.K.T
            doubt, k = 0.0 * doubt, stop
            continue
        v, known = u[k] - system.input_offset, y[k] == y[k]
        ahead[k] = system.C @ x + system.D @ v + system.output_offset
        gain, doubt = _riccati_step(system, covariance, doubt, known)
        corrections[k] = gain @ (y[k] - ahead[k])[known]
        x, k = system.A @ x + system.B @ v + corrections[k], k + 1
    reading = system.C
    for lag in range(1, min(steps, len(y))):  # take back what the latest outputs have told
        ahead[lag:] -= corrections[:-lag] @ reading.T
        if np.abs(reading := reading @ system.A).max(initial=0.0) < 1e-30:
            break
    return ahead


def _riccati_step(system: System, noise: Array, doubt: Array, known: Mask) -> tuple[Array, Array]:
    """Return the gain for the known outputs, and the next covariance of the state's error."""
    A, C, K = system.A, system.C[known], system.K
    variance = C @ doubt @ C.T + noise[np.ix_(known, known)]
    gain = np.linalg.lstsq(variance, C @ doubt @ A.T + noise[known] @ K.T)[0].T
    closed, driven = A - gain @ C, K - gain @ np.eye(len(noise))[known]
    return gain, closed @ doubt @ closed.T + driven @ noise @ driven.T
