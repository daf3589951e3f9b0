"""The linear block for a whole population, one candidate per vector lane.

A short loop over lanes spends most of its time getting started, so one loop does the output and
the first four delays. The compiler vectorizes that only if it can see that the rows do not
overlap, so they lie at constant distances in one flat table.
"""

import numpy as np

from sysid._core.compiling import helper, kernel
from sysid._core.typing import Array

_WIDTH = 104  # lanes at a time; at a power of two, the rows would collide in the cache
_UNROLLED = 4
# The table begins with these rows. Three follow for each lag: the state, b and a.
_NOW, _OUT, _BIAS, _OFFSET, _Z, _B, _A = range(7)
_LAG = 3


@kernel
def run_lanes(x: Array, theta: Array, na: int, nb: int, state: Array, y: Array) -> None:
    """Fill y (T, lanes) from x (T, inputs, lanes or 1). ``state`` moves on in place."""
    n, lanes = state.shape
    for first in range(0, lanes, _WIDTH):
        count, table = min(lanes - first, _WIDTH), _table(max(n, _UNROLLED))
        for j in range(count):
            table[_OFFSET, j], table[_BIAS, j] = theta[-2, first + j], theta[-1, first + j]
            for i in range(na):
                table[_A + _LAG * (i + 1), j] = theta[i, first + j]
            for i in range(nb):
                table[_B + _LAG * i, j] = theta[na + i, first + j]
            for i in range(n):
                table[_Z + _LAG * i, j] = state[i, first + j]
        _run(x, theta[na:], nb, table, np.uint64(first), count, y)
        for i in range(n):
            for j in range(count):
                state[i, first + j] = table[_Z + _LAG * i, j]


@helper
def _table(order: int) -> Array:
    """Return zeros whose rows start on a cache line: a vector that straddles two is slow."""
    size = (_Z + _LAG * (order + 1)) * _WIDTH
    space = np.zeros(size + 8)
    skip = -np.int64(space.ctypes.data) % 64 // 8
    return space[skip : skip + size].reshape(-1, _WIDTH)


@kernel
def _run(x: Array, b: Array, nb: int, table: Array, first: np.uint64, count: int, y: Array) -> None:
    """Run ``count`` lanes. ``first`` is unsigned, which spares the check for a negative index."""
    flat, last, shared = table.ravel(), len(table) - _Z - _LAG, x.shape[2] == 1
    for k in range(len(x)):
        for c in range(x.shape[1] - 1, -1, -1):
            # A lane's input is `common` plus its entry in the table; one of the two is zero.
            common = x[k, c, 0] if shared else 0.0
            for j in range(0 if shared else count):
                table[_NOW, j] = x[k, c, first + np.uint64(j)]
            for i in range(nb if c else 0):  # the first input is left to the loops below
                for j in range(count):
                    gain = b[c * nb + i, first + np.uint64(j)]
                    table[_Z + _LAG * i, j] += gain * (common + table[_NOW, j])
        for j in range(min(count, _WIDTH)):
            now = common + flat[_NOW * _WIDTH + j]
            out = flat[_Z * _WIDTH + j] + flat[_BIAS * _WIDTH + j] + flat[_B * _WIDTH + j] * now
            flat[_OUT * _WIDTH + j] = out
            y[k, first + np.uint64(j)] = out + flat[_OFFSET * _WIDTH + j]
            for i in range(_UNROLLED):
                at = (i + 1) * _LAG * _WIDTH + j
                carry = flat[at + _Z * _WIDTH] + flat[at + _B * _WIDTH] * now
                flat[at + (_Z - _LAG) * _WIDTH] = carry - flat[at + _A * _WIDTH] * out
        for row in range(_LAG * (_UNROLLED + 1), last + 1, _LAG):
            for j in range(count):
                carry = table[row + _Z, j] + table[row + _B, j] * (common + table[_NOW, j])
                table[row + _Z - _LAG, j] = carry - table[row + _A, j] * table[_OUT, j]
        if x.shape[1] > 1:
            for j in range(count):
                table[last + _Z, j] = 0.0
