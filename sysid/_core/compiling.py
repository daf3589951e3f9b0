"""How hot loops are compiled.

A kernel calls only kernels of its own file: numba's cache does not notice edits in another.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Of fast math only fused multiply-adds: the other flags remove the checks for NaN.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# No kernel is passed around as a C function, and the wrapper for that takes time to compile.
_LEAN = {**OPTIONS, "no_cfunc_wrapper": True}
#: For a function that only compiled code calls.
UNWRAPPED = {"no_cfunc_wrapper": True, "no_cpython_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile ``function`` at its first call, and keep the result on disk where possible."""
    try:
        return cast(_Function, numba.njit(cache=True, **_LEAN)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(_Function, numba.njit(**_LEAN)(function))


def helper(function: _Function) -> _Function:
    """Compile a helper that only kernels call. It is kept on disk as a part of those."""
    return cast(_Function, numba.njit(**OPTIONS, **UNWRAPPED)(function))
