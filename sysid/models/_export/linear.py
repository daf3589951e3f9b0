"""Steady states, and the linear system that a model is near one."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.structure import Parallel, Structure, lane
from sysid.models._blocks.chain import Block, Chain
from sysid.models._blocks.curves import Polynomial
from sysid.models._blocks.filter import Filter
from sysid.models._blocks.static import Statics
from sysid.models._model import Model
from sysid.models._terms.kernels import OPERATIONS, apply_operation
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.terms import INPUT, NOISE, Entry, Factor, Variable

#: The matrices are dense, so a long dead time makes them large.
MAX_STATES = 2000
_DIFFERENCE_STEP = 1e-6


class Matrices(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


class _Point(NamedTuple):
    """A structure with its parameters, at one state and input."""

    structure: Structure
    theta: Array
    state: Array
    u: Array


def steady_state(model: Model, u0: Array) -> tuple[Array, Array]:
    """Return the state, and the output in the user's units, at which a constant input settles."""
    with np.errstate(all="ignore"):
        if (state := model._steady_state(u0)) is not None:
            inputs = model.scaling.inputs(u0)[None]
            y = model.structure.simulate(inputs, model.theta, state.copy())[0]
            if np.isfinite(y).all():
                return state, model.scaling.restore(y)
    level = ", ".join(f"{name} = {u:g}" for name, u in zip(model.input_names, u0, strict=True))
    raise ValueError(
        f"The model has no steady state for {level or 'its free run'}: there it drifts, "
        "oscillates or diverges. Choose another input, or use to_control() for the whole model."
    )


def linearized(model: Model, u0: Array, state: Array) -> Matrices:
    """Return the matrices for deviations of the inputs and outputs, in the user's units."""
    if len(state) > MAX_STATES:
        raise ValueError(
            f"The model has {len(state)} states; the limit for a linear system is {MAX_STATES}."
        )
    scaling = model.scaling
    with np.errstate(all="ignore"):
        point = _tangent(_Point(model.structure, model.theta, state, scaling.inputs(u0)))
        A, B, C, D = _differences(point)
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise ValueError("The model has no finite slope at this input; choose another.")
    gain = lane(scaling.y_scale)
    return Matrices(A, B / scaling.u_scale, gain * C, gain * D / scaling.u_scale)


def transfer_function(system: Matrices) -> tuple[Array, Array]:
    """Return ``b``, one row an input, and ``a`` of the first output."""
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


def _differences(point: _Point) -> Matrices:
    """Move each state and input both ways. For a linear structure at zero, this is exact."""
    n, center = len(point.state), np.r_[point.state, point.u]
    sizes = [np.abs(part).max(initial=0.0) or 1.0 for part in (point.state, point.u)]
    least = 1e-2 * np.repeat(sizes, [n, len(point.u)])
    # Powers of two, so that scaling by them rounds nothing.
    steps = np.exp2(np.ceil(np.log2(_DIFFERENCE_STEP * np.maximum(np.abs(center), least))))
    theta, sides = np.repeat(lane(point.theta), len(center), axis=1), []
    for sign in (1.0, -1.0):
        moved = lane(center) + sign * np.diag(steps)
        y = point.structure.run(moved[None, n:], theta, moved[:n])[0]
        sides.append(np.vstack([moved[:n], y]))
    slopes = (sides[0] - sides[1]) / (2.0 * steps)
    return Matrices(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])


def _tangent(point: _Point) -> _Point:
    """Replace a built-in structure by the linear one that has its exact slopes."""
    structure, theta, state, u = point
    linear: Structure
    if isinstance(structure, Chain):
        linear, theta = _chain_tangent(structure, theta, state, u)
    elif isinstance(structure, Recursion):
        linear, theta = _recursion_tangent(structure, theta, state, u)
    elif isinstance(structure, Parallel):
        parts = [_tangent(_Point(part, theta[p], state[s], u)) for part, p, s in structure.layout]
        linear = Parallel(tuple(part.structure for part in parts))
        theta = np.concatenate([part.theta for part in parts])
    else:
        return point
    return _Point(linear, theta, np.zeros(linear.n_states), np.zeros(len(u)))


def _chain_tangent(chain: Chain, theta: Array, state: Array, u: Array) -> tuple[Chain, Array]:
    blocks: list[Block] = []
    values, signal = [], u[None, :, None]
    for block, p, s in chain.layout:
        if isinstance(block, Statics):
            pairs = zip(block.split(theta[p]), signal[0], strict=True)
            slopes = [curve._derivatives(x.copy(), curve.theta.copy())[0][0] for curve, x in pairs]
            blocks.append(Statics((Polynomial([0.0, 1.0]),) * len(slopes)))
            values += [np.array([0.0, slope]) for slope in slopes]
        else:
            blocks.append(block)
            if isinstance(block, Filter):
                values.append(block.join(*block.split(theta[p])[:2]))
        signal = block.run(signal, lane(theta[p]), lane(state[s]))
    return Chain(tuple(blocks), chain.width), np.concatenate(values)


def _recursion_tangent(
    recursion: Recursion, theta: Array, state: Array, u: Array
) -> tuple[Recursion, Array]:
    values = dict(zip(recursion.memory, state, strict=True))
    values.update((Variable(INPUT, channel, 0), level) for channel, level in enumerate(u))
    sums: dict[Entry, float] = defaultdict(float)
    for (output, term), weight in zip(recursion.entries, theta, strict=True):
        factors = [_dual(factor, values) for factor in term]
        for index, (_, slopes) in enumerate(factors):
            others = math.prod(value for i, (value, _) in enumerate(factors) if i != index)
            for variable, slope in slopes:
                sums[Entry(output, (variable,))] += weight * others * slope
    return replace(recursion, entries=tuple(sums)), np.array(list(sums.values()), dtype=float)


def _dual(
    factor: Factor, values: dict[Variable, float]
) -> tuple[float, list[tuple[Variable, float]]]:
    """Return a factor's value, and its slope by each mention of an input or output."""
    if isinstance(factor, Variable):
        return values[factor], [] if factor.kind == NOISE else [(factor, 1.0)]
    operands = [_dual(operand, values) for operand in factor.operands]
    a, b, *_ = [value for value, _ in operands] + [0.0, 0.0]
    value, *outer = apply_operation(OPERATIONS.index(factor.name), a, b, factor.value)
    chained = zip(outer, operands, strict=False)
    return value, [(v, gain * slope) for gain, (_, slopes) in chained for v, slope in slopes]
