"""Whether the steps between time stamps lie on an even grid."""

import numpy as np

from sysid._core.typing import Array, Mask

RARE = 0.1  # the largest share of faulty steps that still counts as occasional
JITTER = 0.25  # of a step
DROPOUT = 5  # missing samples that are always bridged
_MOST_PAUSES = 0.25  # of the steps
_PAUSE = 10  # in an uneven log, a pause is this many times longer than a long step
_DRIFT, _DRIFT_WINDOW = 2.0, 20  # steps gained or lost within so many rows: a change of rate


def typical_step(steps: Array) -> float:
    return float(np.quantile(steps[steps > 0], 0.5, method="lower"))


def jittered_step(steps: Array) -> float | None:
    """Return the mean of uneven steps if they scatter around one pace. Pauses do not count."""
    steps = steps[steps <= (DROPOUT + 1.5) * typical_step(steps)]
    errors = steps / steps.mean() - 1.0
    changes_pace = errors[1:] @ errors[:-1] > 0.5 * (errors @ errors)
    return None if changes_pace or errors.std() > 2 * JITTER else float(steps.mean())


def steady_step(steps: Array) -> float:
    """Return the longest step that is reached three times in a row: a slow rate, not a pause."""
    return float(np.max(np.minimum.reduce([steps[:-2], steps[1:-1], steps[2:]]), initial=0))


def longest_step(time: Array) -> float:
    """Return the longest step of an uneven log that is no pause."""
    if not len(steps := np.diff(time)[np.diff(time) > 0]):
        return 0.0
    longest = _PAUSE * np.quantile(steps, 1 - RARE, method="lower")
    # Frequent pauses, such as nights, stand far apart from all other steps.
    upper = np.sort(steps)[int((1 - _MOST_PAUSES) * (len(steps) - 1)) :]
    limits = (DROPOUT + 1.5) * upper[:-1]
    return float(max(np.min(limits[upper[1:] > limits], initial=longest), 2 * steady_step(steps)))


def shortest(value: float, noise: float) -> float:
    """Return the number with the fewest digits that is within the noise of this one."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate - value) <= noise)


def tidy(dt: float, time: Array) -> float:
    """Drop the digits that are only the rounding of the stamps: 0.1, not 0.10000000009."""
    return shortest(dt, max(4 * float(np.spacing(np.nanmax(np.abs(time)))) / len(time), 1e-9 * dt))


def straight_line(time: Array, tick: float = 0.0) -> Array:
    """Return the evenly spaced stamps that fit best to those that are rounded to a `tick`."""
    index = np.arange(len(time)) - (len(time) - 1) / 2
    slope = (index @ (time - time.mean())) / max(index @ index, 0.5)
    return np.asarray(
        time.mean() + index * (shortest(slope, tick / len(time) / 4) if tick else slope)
    )


def is_rounded(time: Array, inside: Mask, typical: float) -> bool:
    """Tell whether steps differ widely although each stamp is near its place on a grid."""
    steps = np.diff(time)[inside]
    if len(steps) < _DRIFT_WINDOW or np.sum(~inside) > RARE * len(steps):
        return False
    if np.mean(np.abs(steps / typical - 1) > JITTER) <= RARE:
        return False
    # After a pause the grid may start anew, but it keeps its step.
    parts = np.split(time, np.flatnonzero(~inside) + 1)
    rows = np.concatenate([np.arange(len(part)) - (len(part) - 1) / 2 for part in parts])
    places = np.concatenate([part - part.mean() for part in parts])
    step = (rows @ places) / (rows @ rows)
    return bool(np.abs(places - step * rows).max() < 0.55 * step)


def first_uneven(sizes: Array, gaps: Mask) -> int | None:
    """Return the index of the first uneven step, or None if such steps are rare and do not drift.

    ``sizes`` are the steps in units of the grid's step.
    """
    errors = sizes - np.rint(sizes)
    # Pauses between even stretches are fine. With many dropouts, they suggest logging on change.
    are_pauses = gaps.mean() <= _MOST_PAUSES and np.mean(sizes > 1.5) <= RARE
    odd = (np.abs(errors) > JITTER) | (gaps & ~are_pauses)
    drift = np.abs(np.convolve(errors, np.ones(_DRIFT_WINDOW))[: len(errors)]) > _DRIFT
    hurried = (sizes > 0) & (sizes <= 0.5)
    drift[1:] |= hurried[1:] & hurried[:-1]
    if odd.sum() <= max(1, RARE * len(odd)) and not drift.any():
        return None
    return int(np.argmax(odd | drift))
