"""Rows with time stamps, put in order."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from sysid._core.typing import Array, Indices, Mask
from sysid._io.error import TableError
from sysid._io.time.grid import JITTER, RARE, steady_step, straight_line

_SENSORS = "If the rows come from several sensors, set `tags` to the column that names them."


@dataclass(frozen=True)
class Samples:
    """A stretch of a log: seconds, inputs (T, inputs), outputs (T, outputs) and table rows."""

    time: Array
    u: Array
    y: Array
    rows: Indices

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, index: slice | Mask) -> Self:
        return type(self)(self.time[index], self.u[index], self.y[index], self.rows[index])

    @property
    def steps(self) -> Array:
        return np.diff(self.time)

    @property
    def signals(self) -> Array:
        return np.hstack([self.u, self.y])

    def split(self, at_step: Mask) -> list[Self]:
        edges = [0, *(np.flatnonzero(at_step) + 1), len(self)]
        return [self[start:stop] for start, stop in pairwise(edges)]

    def where(self, at_step: Mask) -> str:
        """Say how often something happens, and where first."""
        first, count = np.argmax(at_step) + 1, at_step.sum()
        times = "once," if count == 1 else f"{count} times, first"
        return f"{times} at data row {self.rows[first] + 1} ({self.time[first]:.10g} s)"

    def note(self, notes: list[str], at_step: Mask, fault: str, remedy: str) -> None:
        if at_step.any():
            notes.append(f"{fault} {self.where(at_step)}. {remedy}")


def without_foreign_rows(samples: Samples, notes: list[str]) -> Samples:
    """Drop the rows that belong to faster signals: most rows, if the others are evenly spaced."""
    is_filled = np.asarray(~np.isnan(samples.signals).all(axis=1))
    if is_filled.mean() > 0.5:
        return samples
    steps = np.abs((filled := samples[is_filled]).steps)
    if not (len(steps) and np.ptp(steps) < JITTER * steps.mean()):
        return samples
    notes.append(f"Left out: {np.sum(~is_filled)} rows in which no chosen signal has a value.")
    return filled


def put_in_order(samples: Samples, notes: list[str]) -> Samples:
    """Return the rows that have a stamp. Time may still repeat, or run back as after a restart."""
    if len(lost := samples.rows[np.isnan(samples.time)] + 1):
        notes.append(f"Left out: {len(lost)} rows with no time stamp, from data row {lost[0]}.")
        samples = samples[~np.isnan(samples.time)]
    if np.sum(samples.steps < 0) > np.sum(samples.steps > 0):
        notes.append("The rows run from newest to oldest, and are reversed.")
        samples = samples[::-1]
    if (backward := samples.steps < 0).sum() > max(2, RARE * len(samples)):
        advice = f"If this is not the time, set `time`. {_SENSORS} Otherwise sort the rows by time."
        raise TableError(f"Time runs backward {samples.where(backward)}. {advice}")
    if not np.any(samples.steps > 0):
        raise TableError("Time stands still. Set `time` to another column or to 'none'.")
    samples.note(notes, backward, "Time runs backward", "A new record starts there.")
    return _spread_coarse_stamps(samples, notes)


def keep_opening_steps(
    samples: Samples, jitter: float, pauses: Mask, dt: float, notes: list[str]
) -> Samples:
    """Where an input steps within a record's first stamp, move the rows before that back by `dt`.

    Only those rows show the level before the step, so they must not be merged away.
    """
    repeats = (samples.steps >= 0) & (samples.steps <= jitter)
    time, moved = samples.time.copy(), np.zeros(len(repeats), dtype=bool)
    changes = _changes(samples.u)
    opens = np.append(True, pauses | (samples.steps < 0))[:-1]
    for first in np.flatnonzero(opens & repeats):
        stop = first + np.argmin(np.append(repeats[first:], False))
        # Several short steps in a row are a faster rate, and not one stamp.
        if changes[first:stop].any() and len(np.unique(time[first : stop + 1])) <= 2:
            last = first + np.flatnonzero(changes[first:stop])[-1]
            time[first : last + 1], moved[last] = time[last + 1] - dt, True
    remedy = "The row before the step is placed one sample earlier."
    samples.note(notes, moved, "An input steps within the first time stamp of a record", remedy)
    return replace(samples, time=time)


def merge_repeats(samples: Samples, repeats: Mask, notes: list[str]) -> Samples:
    """Keep, for each channel, the last value that a stamp has."""
    if not repeats.any():
        return samples
    samples.note(notes, repeats, "A time stamp repeats", "The last values are kept.")
    stamps, sides = np.append(0, np.cumsum(~repeats)), (samples.u, samples.y)
    u, y = (pd.DataFrame(side).groupby(stamps).last().to_numpy(float) for side in sides)
    return replace(samples[np.append(~repeats, True)], u=u, y=y)


def _changes(values: Array) -> Mask:
    return np.asarray(np.any((values[1:] > values[:-1]) | (values[1:] < values[:-1]), axis=1))


def _spread_coarse_stamps(samples: Samples, notes: list[str]) -> Samples:
    """Space the rows evenly where the logger is faster than its stamps can show."""
    steps, repeats, size = samples.steps, samples.steps == 0, np.abs(samples.time[1:])
    if repeats.sum() <= 2 or not _changes(samples.signals)[repeats].any():
        return samples
    # Stamps with a fixed number of digits grow coarser with their size, so only the large repeat.
    if repeats[size >= size[repeats].min()].mean() <= RARE:
        return samples
    ticks = steps[1:][repeats[:-1] & ~repeats[1:]]
    tick = max(float(np.median(steps[steps > 0])), steady_step(ticks))
    parts = samples.split((steps < 0) | (steps > 1.5 * tick))
    time = np.concatenate([straight_line(part.time, tick) for part in parts])
    if np.abs(time - samples.time).max() <= tick:
        notes.append(f"The stamps are rounded to {tick:.6g} s, so their rows are spaced evenly.")
        return replace(samples, time=time)
    if repeats.mean() > RARE:
        fault = f"A time stamp repeats {samples.where(repeats)}, at no steady rate."
        raise TableError(f"{fault} {_SENSORS} Otherwise save the log with finer stamps.")
    return samples
