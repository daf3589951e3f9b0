"""What each signal shows on its own. NaN is a gap."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import welch

from sysid._core.records import fill_gaps
from sysid._core.typing import Array
from sysid._engine.data.checks import FEW_MOVES
from sysid.validation._advice import Finding

# A signal this many standard deviations from zero has an offset.
_OFFSET = 5.0
# An output is oversampled if 99% of its power lies below this many cycles a sample.
_SLOW = 0.01


def gaps(name: str, signal: Array, is_input: bool) -> Iterator[Finding]:
    if missing := int(np.isnan(signal).sum()):
        action = "Leave them as NaN, and do not interpolate: fit skips these samples."
        if is_input:
            action = "fit splits the record there. Fill short gaps if the input was held."
        yield Finding("gaps", "note", f"{name} lacks {missing} of {len(signal)} samples.", action)


def movement(name: str, known: Array, is_input: bool) -> Iterator[Finding]:
    moves, levels = np.count_nonzero(np.diff(known)), len(np.unique(known))
    if not moves:
        action = "Excite it, or leave it out." if is_input else "Check the sensor and the column."
        yield Finding("excitation", "warning", f"{name} never moves.", action)
    elif is_input and moves < FEW_MOVES:
        yield Finding(
            "excitation",
            "warning",
            f"{name} changes only {moves} time(s), which supports only a small, linear model.",
            "Record more steps, of several sizes and lengths (sysid.signals.aprbs).",
        )
    elif is_input and levels == 2:
        yield Finding(
            "excitation",
            "note",
            f"{name} takes only two levels, which cannot show a nonlinearity at the input.",
            "Use the model at these levels only, or record others (sysid.signals.aprbs).",
        )


def offset(name: str, known: Array) -> Iterator[Finding]:
    if abs(mean := known.mean()) > _OFFSET * (spread := known.std()) > 0:
        yield Finding(
            "offset",
            "note",
            f"{name} varies by {spread:.3g} around {mean:.6g}, far from zero.",
            "Leave it, as the estimators fit the level; but avoid initial_state='rest' and "
            "fit_intercept=False.",
        )


def clipping(name: str, known: Array, is_input: bool) -> Iterator[Finding]:
    """Find an extreme at which the signal sits far more often than at the values near it."""
    levels, counts = np.unique(known, return_counts=True)
    if len(levels) < 20:
        return
    for side, word in ((1, "lowest"), (-1, "highest")):
        level, count, near = levels[::side][0], counts[::side][0], counts[::side][1:6]
        visits = np.count_nonzero(np.diff(np.r_[0, known == level]) == 1)
        held = np.diff(np.flatnonzero(np.r_[True, np.diff(known) != 0, True]))
        stuck = not is_input and known[0] != level and count > 10 * np.quantile(held, 0.9)
        often = (visits >= 3 or stuck) and count >= max(5, 0.005 * len(known), 3 * near.max())
        if often and _runs_into(np.abs(known - level) / np.ptp(levels), float(np.median(held))):
            action = (
                "If the sensor clips, set those samples to NaN. If the plant does, use "
                "WienerEstimator(nonlinearity='saturation')."
            )
            if is_input:
                action = "Fine if the actuator stops there; if only its sensor does, record again."
            yield Finding(
                "clipping",
                "note" if is_input else "warning",
                f"{name} sits at its {word} value, {level:.6g}, in {count / len(known):.1%} of "
                "the samples.",
                action,
            )


def _runs_into(distance: Array, hold: float) -> bool:
    """Tell a limit from an extreme that a plant reaches by itself whenever its input repeats.

    ``distance`` is from the extreme, as a share of the range. ``hold`` is how long a value lasts.
    """
    time, there = np.arange(len(distance)), distance == 0
    arrivals = np.flatnonzero(there[1:] & ~there[:-1]) + 1
    # A peak is left at once, and always lies between the same two values.
    resolution = max(2.0 * float(np.diff(np.unique(distance)).min()), 1e-3)
    sides = distance[arrivals - 1], distance[1:][there[:-1] & ~there[1:]]
    is_alike = all(np.ptp(side) <= resolution for side in sides if len(side))
    if is_alike and there.sum() < (hold + 1) * len(arrivals):
        return False
    # A settling signal takes far longer for the last tenth of the range than for the one before.
    near, far = (np.maximum.accumulate(time * (distance > x))[arrivals] for x in (0.1, 0.2))
    first = np.diff(near, prepend=-1) > 0  # noise makes it arrive many times on one approach
    is_fast = (arrivals - near - 1 <= 2.5 * (near - far + 0.5 * hold))[first]
    return bool(3 * is_fast.sum() >= max(len(is_fast), 1))


def oversampling(name: str, records: Sequence[Array]) -> Iterator[Finding]:
    signal = max(records, key=len)[:200_000]
    if len(signal) < 500 or not np.nanstd(signal):
        return
    filled = fill_gaps(signal[:, None])[:, 0]
    frequencies, power = welch(filled, nperseg=min(len(signal) // 2, 8192), detrend="linear")
    floor = np.median(power[len(power) // 2 :])
    above = np.cumsum(np.where(power > 8.0 * floor, power - floor, 0.0))
    edge = frequencies[max(int(np.searchsorted(above, 0.99 * above[-1])), 1)]
    if above[-1] > 0.5 * power.sum() and edge < _SLOW:
        yield Finding(
            "oversampling",
            "note",
            f"{name} is slow for its sampling: 99% of its power above the noise is in periods of "
            f"{1 / edge:.0f} samples or more.",
            f"Try one sample in {min(int(0.05 / edge), 10)}, after filtering all signals "
            "alike (scipy.signal.decimate), so that a few lags span the dynamics. Ignore "
            "one-step errors: they will look perfect.",
        )
