"""Turns a user's two functions into one simulation loop, compiled if numba can."""

import operator
from collections import namedtuple
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numba
import numpy as np
from numba import literal_unroll, types
from numba.extending import overload
from numba.np.unsafe.ndarray import to_fixed_tuple

from sysid._core.compiling import OPTIONS
from sysid._core.typing import Array
from sysid._core.warnings import warn

#: A function of the state x, the inputs u and the parameters p.
Equation: TypeAlias = Callable[[Array, Array, Any], Any]
#: Takes u, theta, state, y, the step and the number of substeps (0 in discrete time).
Loop: TypeAlias = Callable[[Array, Array, Array, Array, float, int], None]

# How the math module's complaints begin, before Python 3.14 and since.
_OUT_OF_DOMAIN = ("math domain", "expected a")


@lru_cache(maxsize=256)
def parameter_class(names: tuple[str, ...]) -> Any:
    """Return a tuple type that answers to ``p.name``, ``p["name"]``, ``p[0]`` and unpacking."""
    factory: Any = namedtuple
    kind = factory("Parameters", names, rename=True)
    # Any name without an underscore could be that of a parameter.
    kind._positions = {name: place for place, name in enumerate(names)}  # noqa: SLF001
    kind.__getitem__ = lambda self, key: tuple.__getitem__(
        self, self._positions[key] if isinstance(key, str) else key
    )
    return kind


@overload(operator.getitem, prefer_literal=True, strict=False)  # type: ignore[untyped-decorator]
def _get_by_name(parameters: Any, key: Any) -> Any:
    positions = getattr(getattr(parameters, "instance_class", None), "_positions", {})
    if isinstance(key, types.StringLiteral) and key.literal_value in positions:
        position = positions[key.literal_value]
        return lambda parameters, key: parameters[position]
    return None


def flatten(values: Any) -> Array:
    """Return a function's result, a number or any sequence, as a vector."""
    return np.hstack(values).astype(float) if isinstance(values, list | tuple) else np.ravel(values)


def _store(target: Array, values: Any) -> None:
    target[:] = flatten(values)


@overload(_store, strict=False)  # type: ignore[untyped-decorator]
def _store_compiled(target: Any, values: Any) -> Any:
    def number(target: Any, values: Any) -> None:
        target[0] = values

    def mixed(target: Any, values: Any) -> None:
        position = 0
        for value in literal_unroll(values):
            target[position] = value
            position += 1  # noqa: SIM113 (numba cannot enumerate an unrolled tuple)

    def uniform(target: Any, values: Any) -> None:
        for position in range(min(len(target), len(values))):
            target[position] = values[position]

    if isinstance(values, types.Number):
        return number
    return mixed if isinstance(values, types.Tuple) else uniform


def _loop(update: Equation, output: Equation, pack: Callable[[Array], Any]) -> Loop:
    def loop(u: Array, theta: Array, state: Array, y: Array, step: float, substeps: int) -> None:
        n = len(state)
        x, trial, slope, total = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
        now, out = np.empty(u.shape[1]), np.empty(y.shape[1])
        for j in range(theta.shape[1]):
            p = pack(theta[:, j])
            for i in range(n):
                x[i] = state[i, j]
            for k in range(len(u)):
                for i in range(len(now)):
                    now[i] = u[k, i, min(j, u.shape[2] - 1)]
                _store(out, output(x, now, p))
                for i in range(len(out)):
                    y[k, i, j] = out[i]
                if substeps == 0:
                    _store(x, update(x, now, p))
                for _ in range(substeps):  # the classic Runge-Kutta method, with the input held
                    for i in range(n):
                        trial[i], total[i] = x[i], 0.0
                    for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                        _store(slope, update(trial, now, p))
                        for i in range(n):
                            total[i] += weight * slope[i]
                            trial[i] = x[i] + reach * step * slope[i]
                    for i in range(n):
                        x[i] += step / 6.0 * total[i]
            for i in range(n):
                state[i, j] = x[i]

    return loop


@lru_cache(maxsize=64)
def simulation_loop(update: Equation, output: Equation, names: tuple[str, ...]) -> Loop:
    """Return the loop for these functions, and warn if it has to run as Python."""
    kind, count = parameter_class(names), len(names)
    cube, table = types.float64[:, :, ::1], types.float64[:, ::1]
    try:
        pack = numba.njit(lambda theta: kind(*to_fixed_tuple(theta, count)))
        loop = _loop(_compiled(update), _compiled(output), pack)
        signature = types.void(cube, table, table, cube, types.float64, types.int64)
        compiled: Loop = numba.njit(signature, **OPTIONS)(loop)
    except Exception as error:  # numba raises many kinds for code that it cannot take
        lines = [line.strip() for line in str(error).splitlines()]
        reason = next((line for line in lines if line and "Failed in" not in line), repr(error))
        warn(
            f"The equations run as Python, about 100 times slower, because numba says: {reason} "
            "Use only numbers, math and NumPy in them, index x and u, and decorate any function "
            "that they call with numba.njit.",
            UserWarning,
        )
        return _loop(_guarded(update), _guarded(output), lambda theta: kind(*theta))
    return compiled


def _compiled(function: Equation) -> Equation:
    plain = getattr(function, "py_func", function)
    compiled: Equation = numba.njit(plain, boundscheck=True, **OPTIONS)
    return compiled


def _guarded(function: Equation) -> Equation:
    """Give NaN where compiled code would, so that a candidate out of range only loses."""

    def guarded(x: Array, u: Array, p: Any) -> Any:
        try:
            return function(x, u, p)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and not str(error).startswith(_OUT_OF_DOMAIN):
                raise
            return np.nan

    return guarded
