"""Even sampling: accept jitter, bridge dropouts, split at gaps, resample and decimate."""

from dataclasses import replace

import numpy as np

from sysid._core.typing import Array, Mask
from sysid._io.error import MAX_CELLS, TableError
from sysid._io.time.grid import DROPOUT, JITTER, first_uneven, is_rounded, tidy, typical_step
from sysid._io.time.samples import RARE, Samples, keep_opening_steps, last_known, merge_repeats

_PAUSE = 10  # times a long step of an uneven log


def as_logged(
    samples: Samples, max_gap: float | None, notes: list[str]
) -> tuple[list[Samples], float]:
    """Return records and their sample time, with the values untouched."""
    steps = samples.steps
    typical = typical_step(steps)
    _refuse_short_max_gap(max_gap, typical)
    longest = max_gap or (DROPOUT + 1.5) * typical
    close = (steps >= 0) & (steps < JITTER * typical)
    samples = keep_opening_steps(samples, close, steps > longest, typical, notes)
    samples = merge_repeats(samples, samples.steps == 0, notes)
    steps = samples.steps
    gaps = steps > longest
    inside = (steps > 0) & ~gaps
    if is_rounded(samples.time, inside, typical):
        counts = inside.astype(np.float64)
    else:
        sizes = np.where(inside, steps, 0) / typical
        _refuse_uneven(samples, sizes, gaps, typical)
        counts = np.rint(sizes)
    dt = tidy(steps[inside].sum() / counts.sum(), samples.time)
    _note_jitter(np.abs(steps - counts * dt)[inside] / dt, dt, notes)
    _note_gaps(samples, gaps, notes)
    if (lost := counts > 1).any():
        notes.append(
            f"Samples are missing {samples.where(lost)}. Outputs are NaN there, and so are inputs "
            "that changed meanwhile. Set `resample` to fill them."
        )
    _check_length(counts.sum(), samples, "max_gap")
    repeats = inside & (counts == 0)
    merged, breaks = merge_repeats(samples, repeats, notes), ~inside[~repeats]
    part_counts = np.split(np.append(0, counts[~repeats]), np.flatnonzero(breaks) + 1)
    parts = zip(merged.split(breaks), part_counts, strict=True)
    return [_fill_dropouts(part, np.cumsum(count), dt) for part, count in parts], dt


def resampled(
    samples: Samples, dt: float | None, max_gap: float | None, notes: list[str]
) -> tuple[list[Samples], float]:
    """Return records on a grid of `dt`, with inputs held and outputs interpolated."""
    steps = samples.steps
    typical = typical_step(steps)
    _refuse_short_max_gap(max_gap, typical)
    step = dt or float(f"{typical:.4g}")
    longest = max_gap or _longest_pause(steps)
    samples = keep_opening_steps(samples, steps == 0, steps > longest, step, notes)
    samples = merge_repeats(samples, samples.steps == 0, notes)
    steps = samples.steps
    gaps = steps > longest
    _note_gaps(samples, gaps, notes)
    _check_length(steps[(steps > 0) & ~gaps].sum() / step, samples, "dt")
    notes.append(f"Resampled to {step:.6g} s, with inputs held and outputs interpolated.")
    if step > 1.9 * typical:
        notes.append("That skips most rows. To average them instead, use `decimate`.")
    return [_resample(part, step, max_gap) for part in samples.split(gaps | (steps < 0))], step


def decimated(record: Samples, factor: int) -> Samples:
    """Average blocks of samples.

    One filter on both sides keeps a linear relation. This one is short, so that it does not ring
    at a step or spread a gap, and it leaves an input that is held over each block as it is.
    """
    n_blocks = len(record) // factor
    kept = record[: n_blocks * factor]
    u, y = (x.reshape(n_blocks, factor, x.shape[1]) for x in (kept.u, kept.y))
    n_known = np.sum(~np.isnan(y), axis=1)
    mean_y = np.nansum(y, axis=1) / np.where(n_known > 0, n_known, np.nan)
    return replace(kept[::factor], u=u.mean(axis=1), y=mean_y)


def _longest_pause(steps: Array) -> float:
    return _PAUSE * float(np.quantile(steps[steps > 0], 1 - RARE, method="lower"))


def _refuse_uneven(samples: Samples, sizes: Array, gaps: Mask, typical: float) -> None:
    if (first := first_uneven(sizes, gaps)) is None:
        return
    steps, row = samples.steps[samples.steps > 0], samples.rows[first + 1] + 1
    raise TableError(
        f"The sampling is uneven, first at data row {row}: steps run from {steps.min():.4g} to "
        f"{steps.max():.4g} s, and are typically {typical:.4g} s. Set `resample` to hold the "
        "inputs and interpolate the outputs on an even grid.",
        option="resample",
    )


def _refuse_short_max_gap(max_gap: float | None, typical: float) -> None:
    if max_gap is not None and max_gap < typical:
        raise TableError(
            f"`max_gap` is less than a typical step, {typical:.4g} s.", option="max_gap"
        )


def _check_length(n_samples: float, samples: Samples, option: str) -> None:
    if n_samples * (samples.u.shape[1] + samples.y.shape[1] + 1) > MAX_CELLS:
        raise TableError(
            f"An even grid would have {n_samples:.3g} samples, past the limit of {MAX_CELLS:,} "
            f"cells. Check `{option}`.",
            option=option,
        )


def _note_jitter(errors: Array, dt: float, notes: list[str]) -> None:
    if errors.max() >= 0.001:
        notes.append(
            f"The time steps differ from {dt:.6g} s by {errors.mean():.1%} on average and "
            f"{errors.max():.1%} at most. They are taken as even."
        )


def _note_gaps(samples: Samples, gaps: Mask, notes: list[str]) -> None:
    if gaps.any():
        notes.append(
            f"The log pauses {samples.where(gaps)}, for up to {samples.steps[gaps].max():.6g} s. "
            "A new record starts there; `max_gap` sets the longest pause to bridge."
        )


def _fill_dropouts(part: Samples, positions: Array, dt: float) -> Samples:
    grid = np.arange(positions[-1] + 1)
    before = np.searchsorted(positions, grid, side="right") - 1
    after = np.searchsorted(positions, grid)
    u = np.where(part.u[before] == part.u[after], part.u[before], np.nan)
    y = np.where((before == after)[:, None], part.y[before], np.nan)
    return Samples(part.time[0] + dt * grid, u, y, part.rows[before])


def _resample(part: Samples, dt: float, max_gap: float | None) -> Samples:
    time = part.time - part.time[0]
    rounding = 2 * np.spacing(np.abs(part.time).max())
    slack = np.clip(rounding, 1e-6 * dt, 0.1 * dt)  # a stamp on the grid stays on it
    grid = dt * np.arange((time[-1] + slack) // dt + 1)
    before = np.searchsorted(time, grid + slack, side="right") - 1
    u = np.take_along_axis(part.u, last_known(part.u)[before], axis=0)
    y = np.empty((len(grid), part.y.shape[1]))
    for index, channel in enumerate(part.y.T):
        known = ~np.isnan(channel)
        y[:, index] = _interpolate(time[known], channel[known], grid, slack, max_gap)
    return Samples(part.time[0] + grid, u, y, part.rows[before])


def _interpolate(
    time: Array, values: Array, grid: Array, slack: float, max_gap: float | None
) -> Array:
    """Interpolate, but not beyond the ends, nor across a long outage of this channel."""
    if not len(time):
        return np.full(len(grid), np.nan)
    padded = np.concatenate([[-np.inf], time, [np.inf]])
    before = padded[np.searchsorted(padded, grid + slack, side="right") - 1]
    after = padded[np.searchsorted(padded, grid - slack)]
    limit = max_gap or (_longest_pause(np.diff(time)) if len(time) > 1 else 0.0)
    return np.where(after - before <= limit, np.interp(grid, time, values), np.nan)
