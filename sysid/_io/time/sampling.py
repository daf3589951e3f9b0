"""Even sampling: accept jitter, bridge dropouts, split at pauses, resample and decimate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sysid._core.typing import Array, Mask
from sysid._io.error import MAX_CELLS, TableError, listing
from sysid._io.time import grid
from sysid._io.time.filling import is_stepwise
from sysid._io.time.grid import DROPOUT, JITTER, RARE, steady_step, tidy, typical_step
from sysid._io.time.samples import Samples, keep_opening_steps, merge_repeats, put_in_order
from sysid._io.units import SECONDS

Records = tuple[list[Samples], float]  # with their sample time

_SKEW = 0.05  # of a step: tags that are read in one scan get stamps that differ a little
_MANY = 20  # this many entries are enough to show a tag's rate
_FILL_NOTES = {True: "Held until the next entry", False: "Interpolated, except across long pauses"}


def as_logged(
    samples: Samples, given: float | None, max_gap: float | None, notes: list[str]
) -> Records:
    """Return evenly sampled records without resampling. Raise an error if the log is uneven."""
    samples = put_in_order(samples, notes)
    typical = typical_step(samples.steps)
    longest = max_gap or (DROPOUT + 1.5) * typical
    samples, gaps = _find_pauses(samples, typical, longest, JITTER * typical, notes)
    steps = samples.steps
    inside = (steps > 0) & ~gaps
    sizes = np.where(inside, steps, 0) / typical
    if not max_gap and steady_step(steps) > longest:  # a slower rate, whose rows would be lost
        raise _uneven(samples, int(gaps.argmax()))
    if grid.is_rounded(samples.time, inside, typical):
        sizes = inside.astype(np.float64)
    elif (first := grid.first_uneven(sizes, gaps)) is not None:
        raise _uneven(samples, first)
    counts = np.rint(sizes)
    dt = tidy(steps[inside].sum() / counts.sum(), samples.time)
    if given and abs(given / dt - 1) > 0.01:
        is_unit = min(abs(dt * unit / given - 1) for unit in SECONDS.values()) < 0.01
        raise TableError(
            f"`dt` is {given:g} s, but the time column steps by {dt:.6g} s. If the column is in "
            "another unit, set `time_unit`. If it is right, set `resample` to change the step.",
            option="time_unit" if is_unit else "resample",
        )
    if (jitter := np.abs(steps - counts * dt)[inside] / dt).max() >= 0.001:
        notes.append(
            f"The time steps differ from {dt:.6g} s by {jitter.mean():.1%} on average and "
            f"{jitter.max():.1%} at most. They are taken as even."
        )
    remedy = "Outputs are NaN there, and so are inputs that changed. Set `resample` to fill them."
    samples.note(notes, counts > 1, "Samples are missing", remedy)
    _check_length(counts.sum(), samples, "max_gap")
    repeats = inside & (counts == 0)
    merged, breaks = merge_repeats(samples, repeats, notes), ~inside[~repeats]
    part_counts = np.split(np.append(0, counts[~repeats]), np.flatnonzero(breaks) + 1)
    parts = zip(merged.split(breaks), part_counts, strict=True)
    return [_fill_dropouts(part, np.cumsum(count), dt) for part, count in parts], given or dt


def resampled(
    samples: Samples,
    tags: list[str],
    dt: float | None,
    max_gap: float | None,
    holds_inputs: bool,
    notes: list[str],
) -> Records:
    """Return records on a grid of `dt`. Outputs are interpolated, unless logged on change."""
    if tags and samples.y.size:  # with no output, all tags tell how long the inputs stayed
        samples = samples[np.isnan(samples.signals).mean(axis=1) < 1]
    samples, n_inputs = put_in_order(samples, notes), samples.u.shape[1]
    entries, typical = _entries(samples, samples.time), typical_step(samples.steps)
    if tags and not dt and np.isfinite(samples.signals).all():
        sizes = samples.steps / typical  # tags that share even stamps need no grid of their own
        if grid.first_uneven(sizes, sizes > 1.5) is None and sizes.max() < 1.5:
            return as_logged(samples, None, max_gap, notes)
    held = [holds_inputs] * n_inputs + [
        bool(tags) and _is_on_change(*entry) for entry in entries[n_inputs:]
    ]
    if tags:
        clocks = [time for time, _ in entries if len(np.unique(time)) >= _MANY] or [samples.time]
        step = dt or min(map(_scan_period, clocks))
        is_quiet = any(held[n_inputs:]) or all(held)  # silence then means that nothing changed
        longest = np.inf if is_quiet else max(map(grid.longest_step, clocks))
    else:
        step, longest = dt or float(f"{typical:.4g}"), grid.longest_step(samples.time)
    samples, gaps = _find_pauses(samples, step, max_gap or longest, 0.0, notes)
    steps = samples.steps
    _check_length(steps[(steps > 0) & ~gaps].sum() / step, samples, "dt")
    if not tags:
        inputs = "held" if holds_inputs else "interpolated"
        notes.append(f"Resampled to {step:.6g} s, with inputs {inputs} and outputs interpolated.")
        if holds_inputs and _has_smooth_inputs(samples):
            notes.append("Holding delays an input that moves smoothly. Set `resample` to 'linear'.")
    else:
        notes.append(f"The tags are put on one grid of {step:.6g} s. Set `dt` for another step.")
        for way, fate in _FILL_NOTES.items():
            if names := listing(
                tag for tag, is_held in zip(tags, held, strict=True) if is_held == way
            ):
                notes.append(f"{fate}: {names}.")
        if samples.u.size and holds_inputs:
            notes.append("An input that changes within a step gets its mean over that step.")
        remedy = "If the logger was off then, set `max_gap` to split the log."
        samples.note(notes, ~gaps & (steps > 100 * step), "All tags fall silent", remedy)
    if step > 1.9 * typical and (dt or not tags):
        notes.append("That skips most rows. To average them instead, use `decimate`.")
    if (
        tags and holds_inputs
    ):  # an input that is logged on change is not logged again when a record starts
        samples = replace(samples, u=pd.DataFrame(samples.u).ffill().to_numpy(float))
    parts = samples.split(gaps | (steps < 0))
    return [_resample(part, held, bool(tags), step, max_gap) for part in parts], step


def decimated(record: Samples, factor: int) -> Samples:
    """Average blocks of samples.

    The same filter on inputs and outputs keeps a linear relation. It is short, so it does not ring
    at a step or spread a gap, and it leaves an input that is held over each block as it is.
    """
    n_blocks = len(record) // factor
    kept = record[: n_blocks * factor]
    u, y = (x.reshape(n_blocks, factor, x.shape[1]) for x in (kept.u, kept.y))
    mean_y = np.ma.masked_invalid(y).mean(axis=1).filled(np.nan)
    return replace(kept[::factor], u=u.mean(axis=1), y=mean_y)


def _find_pauses(
    samples: Samples, dt: float, longest: float, jitter: float, notes: list[str]
) -> tuple[Samples, Mask]:
    """Return one row for each stamp, and the steps that are pauses."""
    if longest < (typical := typical_step(steps := samples.steps)):
        raise TableError(f"`max_gap` is less than a typical step, {typical:.4g} s.")
    samples = keep_opening_steps(samples, jitter, steps > longest, dt, notes)
    samples = merge_repeats(samples, samples.steps == 0, notes)
    gaps, fault = samples.steps > longest, f"For up to {samples.steps.max():.6g} s, the log pauses"
    samples.note(notes, gaps, fault, "A new record starts there; `max_gap` bridges longer pauses.")
    return samples, gaps


def _uneven(samples: Samples, first: int) -> TableError:
    steps, row = samples.steps[samples.steps > 0], samples.rows[first + 1] + 1
    remedy = "to hold the inputs and interpolate the outputs"
    if _has_smooth_inputs(samples):
        remedy = "to 'linear', to interpolate all signals"
    return TableError(
        f"The sampling is uneven, first at data row {row}: steps run from {steps.min():.4g} to "
        f"{steps.max():.4g} s, and are typically {typical_step(steps):.4g} s. Set `resample` "
        f"{remedy} on an even grid."
    )


def _has_smooth_inputs(samples: Samples) -> bool:
    """Tell whether all inputs move by little from each row to the next, and never rest."""
    return bool(samples.u.size) and all(
        not is_stepwise(u) and np.nanmax(np.abs(np.diff(u))) < np.nanstd(u)
        for u in samples.u.T
        if np.isfinite(np.diff(u)).any()
    )


def _check_length(n_samples: float, samples: Samples, option: str) -> None:
    if n_samples * (samples.u.shape[1] + samples.y.shape[1] + 1) > MAX_CELLS:
        raise TableError(
            f"An even grid has {n_samples:.3g} rows, past the limit. Check `{option}`."
        )


def _fill_dropouts(part: Samples, positions: Array, dt: float) -> Samples:
    places = np.arange(positions[-1] + 1)
    before = np.searchsorted(positions, places, side="right") - 1
    after = np.searchsorted(positions, places)
    u = np.where(part.u[before] == part.u[after], part.u[before], np.nan)
    y = np.where((before == after)[:, None], part.y[before], np.nan)
    return Samples(part.time[0] + dt * places, u, y, part.rows[before])


def _entries(part: Samples, time: Array) -> list[tuple[Array, Array]]:
    """Return each signal's own times and values. Infinity, which marks an outage, becomes NaN."""
    pairs = ((time[~np.isnan(signal)], signal[~np.isnan(signal)]) for signal in part.signals.T)
    return [(times, np.where(np.isinf(values), np.nan, values)) for times, values in pairs]


def _scan_period(time: Array) -> float:
    """Return a tag's usual short step, without the digits that are only jitter."""
    steps = np.diff(np.unique(time))
    steps = steps[steps < 1.5 * np.quantile(steps, 0.25, method="lower")]
    return tidy(grid.shortest(steps.mean(), 3 * steps.std() / len(steps) ** 0.5), time)


def _is_on_change(time: Array, values: Array) -> bool:
    """Tell on-change logging from sampling at uneven times, and from compression to lines."""
    moves, steps = np.nan_to_num(np.abs(np.diff(values))), np.diff(time)
    scans = steps / _scan_period(time) if steps.any() else steps
    late, prompt = moves[(scans > 1.5) & (moves > 0)], moves[scans <= 1.5]
    if len(late) > RARE * len(moves) and np.median(late) < 1.5 * np.quantile(late, RARE):
        return True  # after a wait, the value mostly moves by the same amount: the deadband
    # With a fine deadband, most scans are logged, and the move after a rest is that of one scan.
    is_rest = scans > DROPOUT + 1.5
    if not 0 < is_rest.sum() <= len(late) < len(prompt) / 2:
        return False
    # The signal must also settle before a rest. A logger that is switched off stops in mid-move.
    has_settled = np.median(np.r_[0.0, moves[:-1]][is_rest]) <= np.quantile(prompt, 0.25)
    return bool(has_settled and late.max() < 2 * prompt.max())


def _resample(
    part: Samples, held: list[bool], are_tags: bool, dt: float, max_gap: float | None
) -> Samples:
    rounding = 2 * np.spacing(np.abs(part.time).max())
    slack = np.clip(rounding, (_SKEW if are_tags else 1e-6) * dt, 0.1 * dt)  # to stay on the grid
    # The grid of tags starts at an entry of an output, so that measured values stay as they are.
    start = part.time[np.argmax(~np.isnan(part.y).all(axis=1)) if are_tags else 0]
    places = dt * np.arange((part.time[-1] - start + slack) // dt + 1)
    table = np.full((len(places), len(held)), np.nan)
    for index, (time, values) in enumerate(_entries(part, part.time - start)):
        before = np.searchsorted(time, places + slack, side="right")
        if held[index]:
            table[:, index] = np.append(np.nan, values)[before]
            if are_tags and index < part.u.shape[1]:
                table[:, index] += _moves_within(time, values, dt, slack, len(places))
        elif len(time):  # not beyond the ends, nor across a long pause of this signal
            after = np.append(time, np.inf)[np.searchsorted(time, places - slack)]
            known = after - np.append(-np.inf, time)[before] <= (max_gap or grid.longest_step(time))
            table[known, index] = np.interp(places[known], time, values)
    u, y = np.hsplit(table, [part.u.shape[1]])
    return Samples(start + places, u, y, np.arange(len(places)))


def _moves_within(time: Array, values: Array, dt: float, slack: float, length: int) -> Array:
    """Return what an input's changes between grid points add to its mean over each step."""
    step, late = np.divmod(time[1:], dt)
    within = (slack < late) & (late < dt - slack) & (step >= 0) & (step < length)
    shares = np.diff(values) * (1 - late / dt)
    return np.bincount(step[within].astype(int), shares[within], length).astype(float)
