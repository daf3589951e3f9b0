"""Steady states, and the linear system that a model is near one."""

from typing import NamedTuple

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.model import BaseModel
from sysid.models._base.simulation import steady_state
from sysid.models._base.structure import Structure, lane

#: The matrices are dense, so a long dead time makes them large.
MAX_STATES = 2000
_DIFFERENCE_STEP = 1e-6


class Matrices(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


def equilibrium(model: BaseModel, u0: Array) -> tuple[Array, Array]:
    """Return the state, and the output in the user's units, at which a constant input settles."""
    with np.errstate(all="ignore"):
        if (state := steady_state(model, u0)) is not None:
            inputs = model.scaling.inputs(u0)[None]
            y = model.structure.simulate(inputs, model.theta, state.copy())[0]
            if np.isfinite(y).all():
                return state, model.scaling.restore(y)
    level = ", ".join(f"{name} = {u:g}" for name, u in zip(model.input_names, u0, strict=True))
    raise ValueError(
        f"The model has no steady state for {level or 'its free run'}: there it drifts, "
        "oscillates or diverges. Choose another input, or use to_control() for the whole model."
    )


def linearized(model: BaseModel, u0: Array, state: Array) -> Matrices:
    """Return the matrices for deviations of the inputs and outputs, in the user's units."""
    if len(state) > MAX_STATES:
        raise ValueError(
            f"The model has {len(state)} states; the limit for a linear system is {MAX_STATES}."
        )
    structure, theta, scaling = model.structure, model.theta, model.scaling
    u = scaling.inputs(u0)
    with np.errstate(all="ignore"):
        if (tangent := structure.tangent(theta, state, u)) is not None:
            structure, theta = tangent
            state, u = np.zeros(structure.n_states), np.zeros(len(u))
        A, B, C, D = _differences(structure, theta, state, u)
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


def _differences(structure: Structure, theta: Array, state: Array, u: Array) -> Matrices:
    """Move each state and input both ways. For a linear structure at zero, this is exact."""
    n, center = len(state), np.r_[state, u]
    sizes = [np.abs(part).max(initial=0.0) or 1.0 for part in (state, u)]
    least = 1e-2 * np.repeat(sizes, [n, len(u)])
    # Powers of two, so that scaling by them rounds nothing.
    steps = np.exp2(np.ceil(np.log2(_DIFFERENCE_STEP * np.maximum(np.abs(center), least))))
    theta, sides = np.repeat(lane(theta), len(center), axis=1), []
    for sign in (1.0, -1.0):
        moved = lane(center) + sign * np.diag(steps)
        y = structure.run(moved[None, n:], theta, moved[:n])[0]
        sides.append(np.vstack([moved[:n], y]))
    slopes = (sides[0] - sides[1]) / (2.0 * steps)
    return Matrices(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])
