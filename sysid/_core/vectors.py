"""Vectors of eight numbers, for kernels whose loops are too short for the compiler to vectorize.

A vector stays in the processor's registers, and LLVM splits it where these are narrower. It has
``+ - * /``, also with a number. `load` and `store` count the entries of a contiguous array of
any shape, and check no bounds. After an edit here, delete numba's cache.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sysid._core.typing import Array

WIDTH = 8
Vector: TypeAlias = Any

_DOUBLES, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_SHIFT = 1.5 * 2.0**52 + 1023.0
# The first part has so few digits that its multiples are exact.
_LOG_2 = 0.693147180369123816490, 1.90821492927058770002e-10


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_VECTOR = _VectorType("Vector")
register_model(_VectorType)(lambda manager, own: models.PrimitiveModel(manager, own, _DOUBLES))


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_DOUBLES(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lower(function: Callable[..., Any], arity: int, emit: Callable[..., Any]) -> None:
    """Let kernels call ``function`` on vectors and numbers. ``emit`` writes its instructions."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_as_vector(builder, own) for own in values))

    def result(*kinds: Any) -> Any:
        is_own = _VECTOR in kinds or function.__module__ == __name__
        return _VECTOR if is_own and set(kinds) <= {_VECTOR, types.float64} else None

    typers = lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c)
    type_callable(function)(lambda context: typers[arity - 1])
    for kinds in product((_VectorType, types.float64), repeat=arity):
        if _VectorType in kinds or function.__module__ == __name__:
            lower_builtin(function, *kinds)(code)


def _operation(emit: Callable[..., Any]) -> Callable[..., Vector]:
    """Turn a function that writes instructions into one that kernels can call."""

    def function(*values: Vector) -> Vector:
        raise TypeError(f"Only a kernel can call {emit.__name__}.")

    _lower(function, emit.__code__.co_argcount - 1, emit)
    return function


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


for _name, _plain, _in_place in [
    ("fadd", operator.add, operator.iadd),
    ("fsub", operator.sub, operator.isub),
    ("fmul", operator.mul, operator.imul),
    ("fdiv", operator.truediv, operator.itruediv),
]:
    _lower(_plain, 2, _arithmetic(_name))
    _lower(_in_place, 2, _arithmetic(_name))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _DOUBLES.as_pointer())


def _is_plain(array: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64)


@intrinsic  # type: ignore[untyped-decorator]
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the eight entries from ``index`` on."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8, typ=_DOUBLES)

    return (_VECTOR(array, types.int64), code) if _is_plain(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set the eight entries from ``index`` on."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return (types.none(array, types.int64, _VECTOR), code) if _is_plain(array) else None


@_operation
def repeated(builder: Any, value: Any) -> Any:
    """Return a vector that is a number throughout."""
    return value


@_operation
def if_nan(builder: Any, tested: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_unordered("uno", tested, tested), then, otherwise)


def _size(builder: Any, value: Any) -> Any:
    bits = builder.and_(builder.bitcast(value, _INTEGERS), _INTEGERS([2**63 - 1] * WIDTH))
    return builder.bitcast(bits, _DOUBLES)


def _constant(number: float) -> Any:
    return _DOUBLES([number] * WIDTH)


@_operation
def flushed(builder: Any, value: Any) -> Any:
    """Return zero for what could soon become subnormal, which is slow."""
    is_tiny = builder.fcmp_ordered("<", _size(builder, value), _constant(1e-100))
    return builder.select(is_tiny, _constant(0.0), value)


@_operation
def exp(builder: Any, x: Any) -> Any:
    """Return the exponential to rounding, with x held within 700 of zero."""
    add, times = partial(_arithmetic("fadd"), builder), partial(_arithmetic("fmul"), builder)
    for side, limit in (">", _constant(700.0)), ("<", _constant(-700.0)):
        x = builder.select(builder.fcmp_ordered(side, x, limit), limit, x)
    # This sum rounds to a whole power of two, and leaves its biased exponent in the lowest bits.
    shifted = add(times(x, _constant(1.0 / math.log(2.0))), _constant(_SHIFT))
    power = builder.fsub(shifted, _constant(_SHIFT))
    for part in _LOG_2:
        x = add(x, times(power, _constant(-part)))
    terms = [_constant(1.0 / math.factorial(n)) for n in range(14)]
    while terms[1:]:  # Estrin's scheme, whose steps wait less for each other than Horner's
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [add(low, times(high, x)) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = times(x, x)
    bits = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([52] * WIDTH))
    return times(terms[0], builder.bitcast(bits, _DOUBLES))


def whole_vectors(count: int) -> int:
    """Round a number of entries up."""
    return count + -count % WIDTH


def aligned(*shape: int) -> Array:
    """Return an empty array that starts on a cache line: a vector that straddles two is slow."""
    space = np.empty((size := math.prod(shape)) + WIDTH)
    skip = -space.__array_interface__["data"][0] // space.itemsize % WIDTH
    return space[skip : skip + size].reshape(shape)


def filled(values: Array) -> Array:
    """Return a copy whose last axis has zeros up to whole vectors."""
    copy = np.zeros((*values.shape[:-1], whole_vectors(values.shape[-1])))
    copy[..., : values.shape[-1]] = values
    return copy
