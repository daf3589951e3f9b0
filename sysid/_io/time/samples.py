"""Rows with time stamps, put in order."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from sysid._core.typing import Array, Indices, Mask
from sysid._io.error import TableError

RARE = 0.1  # the share of steps that may be faults before the log as a whole is at fault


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

    def split(self, at_step: Mask) -> list[Self]:
        edges = [0, *(np.flatnonzero(at_step) + 1), len(self)]
        return [self[start:stop] for start, stop in pairwise(edges)]

    def where(self, at_step: Mask) -> str:
        """Say how often something happens, and where first."""
        first, count = np.argmax(at_step) + 1, at_step.sum()
        times = "once," if count == 1 else f"{count} times, first"
        return f"{times} at data row {self.rows[first] + 1} ({self.time[first]:.10g} s)"


def put_in_order(samples: Samples, notes: list[str]) -> Samples:
    """Return the rows that have a stamp. Time may still repeat, or run back as after a restart."""
    if (unknown := np.isnan(samples.time)).any():
        first = samples.rows[np.argmax(unknown)] + 1
        notes.append(
            f"Left out: rows with no time stamp, {unknown.sum()} in all, from data row {first}."
        )
        samples = samples[~unknown]
    if np.sum(samples.steps < 0) > np.sum(samples.steps > 0):
        notes.append("The rows run from newest to oldest, and are reversed.")
        samples = samples[::-1]
    backward = samples.steps < 0
    if backward.sum() > max(2, RARE * len(samples)):
        raise TableError(
            f"Time runs backward {samples.where(backward)}. Sort the rows, or set `time` to "
            "another column or to 'none'.",
            option="time",
        )
    if not np.any(samples.steps > 0):
        raise TableError(
            "Time stands still. Set `time` to another column or to 'none'.", option="time"
        )
    if backward.any():
        notes.append(f"Time runs backward {samples.where(backward)}. A new record starts there.")
    return _spread_coarse_stamps(samples, notes)


def keep_opening_steps(
    samples: Samples, repeats: Mask, pauses: Mask, dt: float, notes: list[str]
) -> Samples:
    """Where an input steps within a record's first stamp, move the rows before that back by `dt`.

    They are all that shows the level before the step, so they must not be merged away.
    """
    time, moved = samples.time.copy(), np.zeros(len(repeats), dtype=bool)
    changes = np.any(np.abs(np.diff(samples.u, axis=0)) > 0, axis=1)
    opens = np.append(True, pauses | (samples.steps < 0))[:-1]
    for first in np.flatnonzero(opens & repeats):
        stop = first + np.argmin(np.append(repeats[first:], False))
        if changes[first:stop].any():
            last = first + np.flatnonzero(changes[first:stop])[-1]
            time[first : last + 1], moved[last] = time[last + 1] - dt, True
    if moved.any():
        notes.append(
            f"An input steps within the first time stamp of a record {samples.where(moved)}. The "
            "row before the step is placed one sample earlier."
        )
    return replace(samples, time=time)


def merge_repeats(samples: Samples, repeats: Mask, notes: list[str]) -> Samples:
    """Keep, for each channel, the last value that a stamp has."""
    if not repeats.any():
        return samples
    notes.append(f"A time stamp repeats {samples.where(repeats)}. The last values are kept.")
    ends = np.append(~repeats, True)
    starts = np.flatnonzero(np.append(True, ~repeats))

    def last_values(values: Array) -> Array:
        source = np.maximum(last_known(values)[ends], starts[:, None])
        return np.take_along_axis(values, source, axis=0)

    return replace(samples[ends], u=last_values(samples.u), y=last_values(samples.y))


def last_known(values: Array) -> Indices:
    """Return, for each cell, the latest row up to it that is not NaN; 0 if there is none."""
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.asarray(np.maximum.accumulate(rows, axis=0))


def straight_line(time: Array) -> Array:
    """Return the evenly spaced stamps that fit best."""
    index = np.arange(len(time)) - (len(time) - 1) / 2
    centred = time - time.mean()
    return np.asarray(time.mean() + index * (index @ centred) / max(index @ index, 0.5))


def _spread_coarse_stamps(samples: Samples, notes: list[str]) -> Samples:
    """Space the rows evenly where the logger is faster than its stamps can show."""
    steps = samples.steps
    values = np.hstack([samples.u, samples.y])
    changed = np.any(np.abs(np.diff(values, axis=0)) > 0, axis=1)
    if np.sum(steps == 0) <= max(2, RARE * len(steps)) or not changed[steps == 0].any():
        return samples
    tick = float(np.median(steps[steps > 0]))
    parts = samples.split((steps < 0) | (steps > 1.5 * tick))
    time = np.concatenate([straight_line(part.time) for part in parts])
    if np.abs(time - samples.time).max() > tick:
        raise TableError(
            f"A time stamp repeats {samples.where(steps == 0)}, and the rows come at no steady "
            "rate. Log finer stamps, or set `time` to 'none' and give `dt`.",
            option="time",
        )
    notes.append(f"The stamps are rounded to {tick:.6g} s, so their rows are spaced evenly.")
    return replace(samples, time=time)
