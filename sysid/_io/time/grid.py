"""Whether the steps between time stamps lie on an even grid."""

import numpy as np

from sysid._core.typing import Array, Mask
from sysid._io.time.samples import RARE, straight_line

JITTER = 0.25  # of a step
DROPOUT = 5  # missing samples that are always bridged
_DRIFT, _DRIFT_WINDOW = 2.0, 20  # steps gained or lost within so many rows: a change of rate


def typical_step(steps: Array) -> float:
    return float(np.quantile(steps[steps > 0], 0.5, method="lower"))


def tidy(dt: float, time: Array) -> float:
    """Drop the digits that are only the rounding of the stamps: 0.1, not 0.10000000009."""
    noise = max(4 * float(np.spacing(np.nanmax(np.abs(time)))) / len(time), 1e-9 * dt)
    candidates = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate - dt) <= noise)


def is_rounded(time: Array, inside: Mask, typical: float) -> bool:
    """Tell whether steps differ widely although each stamp is near its place on a grid."""
    steps = np.diff(time)[inside]
    if len(steps) < _DRIFT_WINDOW or np.sum(~inside) > RARE * len(steps):
        return False
    if np.mean(np.abs(steps / typical - 1) > JITTER) <= RARE:
        return False
    parts = np.split(time, np.flatnonzero(~inside) + 1)
    return bool(max(np.abs(own - straight_line(own)).max() for own in parts) < 0.55 * steps.mean())


def first_uneven(sizes: Array, gaps: Mask) -> int | None:
    """Return the first odd step, if steps in units of the grid are often or long off it."""
    errors = sizes - np.rint(sizes)
    odd = (np.abs(errors) > JITTER) | gaps
    drift = np.abs(np.convolve(errors, np.ones(_DRIFT_WINDOW))[: len(errors)]) > _DRIFT
    hurried = (sizes > 0) & (sizes <= 0.5)
    drift[1:] |= hurried[1:] & hurried[:-1]
    if odd.sum() <= max(1, RARE * len(odd)) and not drift.any():
        return None
    return int(np.argmax(odd | drift))
