"""The linear system that a model is near a state."""

from typing import NamedTuple

import numpy as np

from sysid._core.typing import Array, Indices
from sysid.models._base.model import BaseModel
from sysid.models._base.structure import Structure, lane

#: The matrices are dense, so a long dead time makes them large.
MAX_STATES = 2000
_DIFFERENCE_STEP = 1e-6
# A step is too long if the slopes on its two sides differ by this share.
_BENT = 1e-4


class Matrices(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


def check_size(n_states: int) -> None:
    if n_states > MAX_STATES:
        raise ValueError(
            f"The model has {n_states} states; the limit for a linear system is {MAX_STATES}."
        )


def linearized(model: BaseModel, u0: Array, state: Array) -> Matrices:
    """Return the matrices for deviations of the inputs and outputs, in the user's units."""
    check_size(len(state))
    structure, theta, scaling = model.structure, model.theta, model.scaling
    u = scaling.inputs(u0)
    with np.errstate(all="ignore"):
        if (tangent := structure.tangent(theta, state, u)) is not None:
            structure, theta = tangent
            state, u = np.zeros(structure.n_states), np.zeros(len(u))
        A, B, C, D = differences(structure, theta, state, u, np.arange(len(state)))
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise ValueError("The model has no finite slope at this input; choose another.")
    gain = lane(scaling.y_scale)
    return Matrices(A, B / scaling.u_scale, gain * C, gain * D / scaling.u_scale)


def transfer_function(system: Matrices) -> tuple[Array, Array]:
    """Return ``b``, one row per input, and ``a`` of the first output."""
    # From the impulse response, as ss2tf turns the exact zeros of a dead time into rounding errors.
    A, reached, C, D = system
    a, response = np.real(np.poly(A)) if len(A) else np.ones(1), [D[0]]
    for _ in A:
        response.append(C[0] @ reached)
        reached = A @ reached
    return np.array([np.convolve(a, own)[: len(a)] for own in np.transpose(response)]), a


def trimmed(rows: Array) -> Array:
    """Drop the last lags as far as they are zero but for rounding."""
    size = np.abs(rows)
    used = (size > 1e-14 * size.max(axis=1, keepdims=True)).any(axis=0)
    return rows[:, : np.flatnonzero(used).max(initial=0) + 1]


def differences(
    structure: Structure, theta: Array, state: Array, u: Array, chosen: Indices
) -> Matrices:
    """Move the chosen states and each input both ways. For a linear structure at zero, it is exact.

    The matrices are those of the chosen states alone.
    """
    n, s, center = len(chosen), len(state), np.r_[state, u]
    moves = np.arange(len(center))[:, None] == np.r_[chosen, s : len(center)]
    parts = np.abs(state[chosen]), np.abs(u)
    sizes = np.concatenate([np.maximum(part, 1e-2 * part.max(initial=1.0)) for part in parts])
    # Powers of two, so that scaling by them rounds nothing.
    steps = np.exp2(np.ceil(np.log2(_DIFFERENCE_STEP * sizes)))

    def advanced(moved: Array) -> Array:
        after, thetas = moved[:s].copy(), np.repeat(lane(theta), moved.shape[1], axis=1)
        y = structure.run(moved[None, s:], thetas, after)[0]
        return np.vstack([after[chosen], y])

    middle, slopes = advanced(lane(center)), np.full((n + structure.n_outputs, len(steps)), np.nan)
    bends, open_ = np.full(slopes.shape, np.inf), np.ones(slopes.shape, dtype=bool)
    for _ in range(6):  # a very small state needs a shorter step
        up, down = (advanced(lane(center) + sign * moves * steps) for sign in (1.0, -1.0))
        bend = np.abs(up + down - 2.0 * middle) / steps
        # Where a shorter step bends no less, it meets a kink or rounding, and is no better.
        open_ &= np.isnan(slopes) | (bend < 0.5 * bends)
        slopes[open_], bends = ((up - down) / (2.0 * steps))[open_], bend
        open_ &= ~(bend <= _BENT * np.abs(slopes))
        if not open_.any():
            break
        steps = steps / 16.0
    return Matrices(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])
