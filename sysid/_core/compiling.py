"""How hot loops are compiled.

A kernel calls only kernels of its own file: numba's cache does not notice edits in another.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Of fast math only fused multiply-adds: the other flags remove the checks for NaN.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: _Function) -> _Function:
    """Compile ``function`` at its first call, and keep the result on disk where possible."""
    try:
        return cast(_Function, numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(_Function, numba.njit(**OPTIONS)(function))
