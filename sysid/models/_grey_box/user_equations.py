"""Turns a user's two functions into those that the integration calls, compiled if numba can."""

import operator
from collections import namedtuple
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, TypeAlias

import numba
import numpy as np
from numba import literal_unroll, types
from numba.extending import overload
from numba.np.unsafe.ndarray import to_fixed_tuple

from sysid._core.compiling import OPTIONS, UNWRAPPED, helper
from sysid._core.findings import Finding
from sysid._core.typing import Array
from sysid._core.warnings import announce
from sysid.models._grey_box.integration import (
    ARRAYS,
    SCRATCH,
    SLOPE,
    TO_TOLERANCE,
    IntegrationLoop,
    Slope,
    compiled_thorough_loop,
    smooth_loop,
    smooth_scratch,
    thorough_loop,
)

#: A function of the state x, the inputs u and the parameters p.
Equation: TypeAlias = Callable[[Array, Array, Any], Any]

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


def _into(function: Equation, pack: Callable[[Array], Any]) -> Slope:
    def evaluate(x: Array, u: Array, theta: Array, result: Array) -> None:
        _store(result, function(x, u, pack(theta)))

    return evaluate


@lru_cache(maxsize=64)
def simulation_loop(update: Equation, output: Equation, names: tuple[str, ...]) -> IntegrationLoop:
    """Return the loop for these functions, and warn if it has to run as Python."""
    kind, count = parameter_class(names), len(names)
    try:
        pack = helper(lambda theta: kind(*to_fixed_tuple(theta, count)))
        functions = [_into(_compiled(equation), pack) for equation in (update, output)]
        signature = types.void(*ARRAYS, types.float64, types.int64, SCRATCH)
        smooth = numba.njit(signature, **OPTIONS)(smooth_loop(*map(helper, functions)))
    except Exception as error:  # numba raises many kinds for code that it cannot take
        lines = [line.strip() for line in str(error).splitlines()]
        reason = next((line for line in lines if line and "Failed in" not in line), repr(error))
        message = (
            f"The equations run as Python, about 100 times slower, because numba says: {reason}"
        )
        action = (
            "Use only numbers, math and NumPy in them, index x and u, and decorate any function "
            "that they call with numba.njit."
        )
        announce(Finding("speed", "warning", message, action), UserWarning)
        plain = _into(_guarded(update), kind._make), _into(_guarded(output), kind._make)
        return partial(_run, smooth_loop(*plain), lambda: partial(thorough_loop, *plain))

    @cache  # most equations never need it
    def thorough() -> Callable[..., None]:
        return partial(compiled_thorough_loop(), *map(numba.njit(SLOPE, **OPTIONS), functions))

    return partial(_run, smooth, thorough)


def _run(
    smooth: Callable[..., None],
    thorough: Callable[[], Callable[..., None]],
    u: Array,
    theta: Array,
    state: Array,
    y: Array,
    dt: float,
    substeps: int,
) -> None:
    """Run all lanes with the smooth loop, then those that turn to NaN with the thorough one."""
    first = state.copy()
    smooth(u, theta, state, y, dt, substeps, smooth_scratch(u, theta, state, y))
    if substeps == TO_TOLERANCE and len(lanes := np.flatnonzero(np.isnan(state.sum(axis=0)))):
        x, rerun_y = first.take(lanes, 1), y.take(lanes, 2)
        thorough()(u.take(lanes, 2, mode="clip"), theta.take(lanes, 1), x, rerun_y, dt)
        state[:, lanes], y[:, :, lanes] = x, rerun_y


def _compiled(function: Equation) -> Equation:
    plain = getattr(function, "py_func", function)
    checked: Equation = numba.njit(plain, boundscheck=True, **OPTIONS, **UNWRAPPED)
    return checked


def _guarded(function: Equation) -> Equation:
    """Return the function, changed to give NaN on a math error as compiled code would.

    So a candidate outside the domain of the equations loses, and does not stop the fit.
    """

    def guarded(x: Array, u: Array, p: Any) -> Any:
        try:
            return function(x, u, p)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ValueError) and not str(error).startswith(_OUT_OF_DOMAIN):
                raise
            return np.nan

    return guarded
