"""The compiled steps of square-root recursive least squares."""

import math

import numpy as np

from sysid._core.compiling import kernel
from sysid._core.typing import Array, Mask

# A direction is forgotten no further than this share of the most information it had a sample.
_FLOOR = 1e-6
# An input moves when it changes by this share of its typical move, once it has made a few.
_LEAST_MOVE, _FIRST_MOVES = 0.03, 20
# The samples at the end of a fit's record that show the typical move.
_RECENT = 10_000

# The columns of the table in which `idle_times` keeps each input's past.
_LEVEL, _IDLE, _MOVES, _LOG_MOVE = range(4)


@kernel
def rotate_in(
    factor: Array, peaks: Array, rows: Array, held: Mask, rested: int, forgetting: float
) -> None:
    """Add rows of [regressors, output] to a triangular factor by Givens rotations.

    Scaling a row of the factor leaves the estimate where it is, so each row can forget on its
    own: those ``held`` (T, p + 1) do not. Where the last is held too, the plant is at rest and a
    sample moves only the first ``rested`` rows. ``peaks`` holds the most information per sample
    that each row has had, and last the summed weight of the samples.
    """
    size, shrink = len(factor), math.sqrt(forgetting)
    row = np.empty(size)
    for k in range(len(rows)):
        row[:] = rows[k]
        if not held[k, -1]:
            peaks[-1] = forgetting * peaks[-1] + 1.0
        for i in range(rested if held[k, -1] else size):
            own, rest = factor[i, i:], row[i:]
            spent = i < size - 1 and own[0] ** 2 < _FLOOR * peaks[i] * peaks[-1]
            kept = 1.0 if held[k, i] or spent else shrink
            pivot = math.hypot(kept * own[0], rest[0])
            cos, sin = (kept * own[0] / pivot, rest[0] / pivot) if pivot else (1.0, 0.0)
            for j in range(len(own)):
                old = kept * own[j]
                own[j], rest[j] = cos * old + sin * rest[j], cos * rest[j] - sin * old
            if i < size - 1 and not held[k, -1]:
                peaks[i] = max(peaks[i], pivot**2 / peaks[-1])


def input_past(u: Array) -> Array:
    """Return the table for `idle_times` after a record, which may be empty."""
    past = np.zeros((u.shape[1], 4))
    for own, signal in zip(past, u[-_RECENT:].T, strict=True):
        if len(moves := np.abs(np.diff(signal))[signal[1:] != signal[:-1]]):
            own[[_LEVEL, _MOVES, _LOG_MOVE]] = signal[-1], len(moves), np.log(moves).mean()
    return past


@kernel
def idle_times(u: Array, past: Array) -> Array:
    """Return for how many samples each input has not moved, and bring ``past`` (m, 4) up to date.

    The typical move is a geometric mean, so that one spike does not make all else look quiet.
    """
    idle = np.empty(u.shape)
    for channel in range(u.shape[1]):
        own = past[channel]
        for k in range(len(u)):
            move = abs(u[k, channel] - own[_LEVEL])
            own[_IDLE] += 1.0
            if move > (own[_MOVES] >= _FIRST_MOVES) * _LEAST_MOVE * math.exp(own[_LOG_MOVE]):
                own[_LEVEL], own[_IDLE], own[_MOVES] = u[k, channel], 0.0, own[_MOVES] + 1.0
                own[_LOG_MOVE] += (math.log(move) - own[_LOG_MOVE]) / own[_MOVES]
            idle[k, channel] = own[_IDLE]
    return idle
