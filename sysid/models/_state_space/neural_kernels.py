"""The loops of a neural state-space model.

The *signals* are ``[x, v, 1, h]``: the state, the delayed inputs, a one, and the units
``h = tanh(W [x, v, 1])``. The matrix M takes the signals to ``[next x, y]``. Its first block is A,
which is given apart. ``theta`` holds the rest of M, and then W, both row by row.
"""

from typing import NamedTuple

import numpy as np

from sysid._core.compiling import kernel
from sysid._core.typing import Array


class Frame(NamedTuple):
    """All that is not in ``theta``: A, and the numbers of inputs, outputs and units."""

    A: Array
    m: int
    q: int
    units: int


@kernel
def _matrices(frame: Frame, theta: Array) -> tuple[Array, Array]:
    A, m, q, units = frame
    n, entry = len(A), 0
    M, W = np.empty((n + q, n + m + 1 + units)), np.empty((units, n + m + 1))
    for i in range(n + q):
        for j in range(M.shape[1]):
            is_given = i < n and j < n
            M[i, j] = A[i, j] if is_given else theta[entry]
            entry += not is_given
    for i in range(units):
        for j in range(n + m + 1):
            W[i, j] = theta[entry]
            entry += 1
    return M, W


@kernel
def run_one(frame: Frame, theta: Array, u: Array, x: Array, y: Array, signals: Array) -> None:
    """Fill y (T, q) and move x on. ``signals`` has a row for each sample, or one for all."""
    (M, W), n = _matrices(frame, theta), len(x)
    units, width = W.shape
    for k in range(len(u)):
        z = signals[k if len(signals) > 1 else 0]
        for i in range(n):
            z[i] = x[i]
        for i in range(u.shape[1]):
            z[n + i] = u[k, i]
        z[width - 1] = 1.0
        for i in range(units):
            total = 0.0
            for j in range(width):
                total += W[i, j] * z[j]
            z[width + i] = 1.0 - 2.0 / (np.exp(2.0 * total) + 1.0)  # quicker than np.tanh
        for i in range(len(M)):
            total = 0.0
            for j in range(len(z)):
                total += M[i, j] * z[j]
            if i < n:
                x[i] = 0.0 if abs(total) < 1e-200 else total  # subnormal numbers are slow
            else:
                y[k, i - n] = total


@kernel
def run_lanes(frame: Frame, theta: Array, u: Array, x: Array, y: Array) -> None:
    """Run one lane after the other, since the time goes into tanh. Lanes come first here."""
    signals = np.empty((1, len(frame.A) + frame.m + 1 + frame.units))
    for j in range(len(theta)):
        run_one(frame, theta[j], u[j % len(u)], x[j], y[j], signals)


@kernel
def differentiate(frame: Frame, theta: Array, signals: Array, dx: Array, dy: Array) -> None:
    """Fill the sensitivities dy (T, q, P), and move dx (n, P) on."""
    (M, W), n = _matrices(frame, theta), len(dx)
    units, width = W.shape
    before, after = np.empty((len(M), dx.shape[1])), np.empty((len(M), dx.shape[1]))
    slopes, gains = np.empty((len(M), n)), np.empty((len(M), units))
    _flush(dx, before)
    for k in range(len(signals)):
        z, entry = signals[k], np.uint64(0)  # an unsigned index needs no test for wrapping
        for i in range(len(M)):
            for j in range(n):
                slopes[i, j] = M[i, j]
            for unit in range(units):
                gains[i, unit] = M[i, width + unit] * (1.0 - z[width + unit] ** 2)
                for j in range(n):
                    slopes[i, j] += gains[i, unit] * W[unit, j]
        np.dot(slopes, before[:n], after)
        for i in range(len(M)):
            for j in range(n if i < n else 0, len(z)):
                after[i, entry] += z[np.uint64(j)]
                entry += np.uint64(1)
            for unit in range(units):
                first, gain = len(theta) - W.size + unit * width, gains[i, unit]
                for j in range(width):
                    after[i, np.uint64(first + j)] += gain * z[j]
        for i in range(frame.q):
            for p in range(dx.shape[1]):
                dy[k, i, p] = after[n + i, p]
        before, after = after, before
        if not k % 64:
            _flush(before, before)
    _flush(before[:n], dx)


@kernel
def _flush(values: Array, target: Array) -> None:
    """Copy values, but none so small that it could become subnormal, which is slow."""
    for i in range(len(values)):
        for j in range(values.shape[1]):
            target[i, j] = 0.0 if abs(values[i, j]) < 1e-100 else values[i, j]
