"""A look at the data before any model is fitted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sysid._core.records import Experiments, Names, Record, gather, split_at_input_gaps
from sysid._core.threads import single_threaded
from sysid._core.typing import Array
from sysid._engine.data.checks import excitation_problems, require_measurements
from sysid._engine.data.dead_time import LONGEST_DEAD_TIME, dead_times, without_gaps
from sysid._engine.data.feedback import controlled_inputs
from sysid._engine.data.task import Task
from sysid._engine.fitting.colour import pieces
from sysid._io.time.regrid import for_training
from sysid.models._base.context import Context, channel_names
from sysid.validation import _plant_checks, _signal_checks
from sysid.validation._advice import Advice, Finding
from sysid.validation._display import first_rows
from sysid.validation._probe import Probe, errors_of, lagged

# The regressions read this many samples of a longer record, in pieces.
_MOST_SAMPLES, _PIECES = 100_000, 10
# An input shows a dead time if this many samples of all inputs leave this share of its variance.
_WINDOW, _SURPRISE = 5, 1e-5


def advise(u: Any, y: Any, *, groups: Any = None) -> Advice:
    """Look for what would spoil a model, or helps to choose one, and say what to do about it.

    The checks are for excitation, dead time, offsets, drift, over- and undersampling, clipping,
    outliers, feedback, nonlinearity and the steps of a time index.

    Parameters
    ----------
    u, y, groups
        The data, laid out as for an estimator's ``fit``.

    Returns
    -------
    Advice
        Print it, or iterate over its findings.

    Notes
    -----
    A warning can spoil a model, and a note helps to choose one. A topic is reported in these cases:

    - excitation: an input is constant, changes fewer than 5 times, has two levels, is one sine, or
      moves with another.
    - dead time: an input first shows after 2 to 150 samples. A very smooth input cannot show it.
    - offset: a signal lies over 5 standard deviations from zero.
    - drift: an output has a trend that no input explains, or does not settle.
    - oversampling: 99% of an output's power above the noise is in periods over 100 samples.
    - undersampling: an output settles within a sample, or responds most near half the sample rate.
    - clipping: a signal sits at its extreme far more often than at the values next to it.
    - outliers: single outputs miss their prediction by over 7 robust standard deviations.
    - feedback: an input reacts to the output's disturbances within 4 samples. A controller that
      acts within the sample looks like a direct term, unless its set point makes clear moves.
    - sampling: a time index has gaps, uneven steps or disorder.
    - nonlinearity: squares, cubes and products remove over 2% of a linear predictor's error.
    - gaps, length: samples are missing, or too few for the other checks.

    The costly checks read at most 100,000 samples, and that for feedback 4,000.
    """
    if y is None:
        raise ValueError("advise needs the measured output y.")
    data, _, faults = for_training(given := gather(u, y, groups, input_gaps=True))
    (_, m), (_, q) = (signal.shape for signal in data.records[0])
    inputs, outputs = (
        channel_names(data.input_names, "u", m),
        channel_names(data.output_names, "y", q),
    )
    require_measurements(list(split_at_input_gaps(data.records)), outputs)
    with single_threaded(), np.errstate(all="ignore"):
        findings = [*_of_index(faults), *_of_signals(given.records, inputs, outputs)]
        task, rows = _task(data, inputs, outputs)
        controlled = controlled_inputs(task)
        delays = _dead_times(task, controlled)
        findings += _of_inputs(task, delays, controlled)
        for output, y in enumerate(np.vstack([y for _, y in data.records]).T):
            findings += _of_plant(task.output(output), y[y == y], rows, delays, controlled)
    unique = dict.fromkeys(findings)
    return Advice(tuple(sorted(unique, key=lambda own: own.severity != "warning")), delays)


def _of_index(faults: tuple[str, ...]) -> Iterator[Finding]:
    if faults:
        action = "fit treats the rows in the same way, and gives a SamplingWarning."
        yield Finding("sampling", "warning", " ".join(faults), action)


def _of_signals(records: list[Record], inputs: Names, outputs: Names) -> Iterator[Finding]:
    for side, names in enumerate((inputs, outputs)):
        for channel, name in enumerate(names):
            parts, is_input = [record[side][:, channel] for record in records], not side
            signal = np.concatenate(parts)
            known = signal[signal == signal]
            yield from _signal_checks.gaps(name, signal, is_input)
            yield from _signal_checks.movement(name, known, is_input)
            yield from _signal_checks.offset(name, known)
            if is_input:
                yield from _signal_checks.clipping(name, known, is_input)
            else:
                yield from _signal_checks.oversampling(name, parts)


def _task(data: Experiments, inputs: Names, outputs: Names) -> tuple[Task, list[Array]]:
    """Return pieces of the records with the inputs that move, and their samples' (row, time)."""
    joined = np.vstack([u for u, _ in data.records])
    numbers = data.spread(np.arange(float(sum(data.sizes))), np.nan)
    moving, first, tagged = np.nanmax(joined, axis=0) > np.nanmin(joined, axis=0), 0, []
    for u, y in data.records:  # the tags ride along as outputs while the records are cut
        tags = np.c_[numbers[first : first + len(u)], np.linspace(-0.5, 0.5, len(u))]
        tagged.append(Record(u[:, moving], np.hstack([y, tags])))
        first += len(u)
    tagged = list(split_at_input_gaps(tagged))
    chosen = pieces([u for u, _ in tagged], _MOST_SAMPLES, _PIECES)
    names = tuple(name for name, moves in zip(inputs, moving, strict=True) if moves)
    context = Context(names, outputs, None, {}, "steady", False)
    task = Task.standardized([Record(u, y[:, :-2]) for u, y in tagged], context)
    parts = [Record(tagged[i].u[rows], tagged[i].y[rows, :-2]) for i, rows in chosen]
    return replace(task, records=parts), [tagged[i].y[rows, -2:] for i, rows in chosen]


def _dead_times(task: Task, controlled: list[str]) -> dict[str, int]:
    """Return the dead time of each input that has surprises of its own to show it."""
    if not task.n_inputs or task.output_is_constant:
        return {}
    skipped = min(LONGEST_DEAD_TIME, task.typical_length // 6)
    inputs, found = _joined([u[skipped:] for u, _ in task.excerpt().standard_records]), {}
    table = np.hstack([lagged(u, range(_WINDOW)) for u in inputs.T])
    table = table[~np.isnan(table).any(axis=1)]
    for channel, delay in enumerate(dead_times(task)):
        others = np.c_[np.delete(table, channel * _WINDOW, axis=1), np.ones(len(table))]
        if len(table) and errors_of(others, table[:, channel * _WINDOW]).var() > _SURPRISE:
            name = task.context.input_names[channel]
            found[name] = max(delay, int(name in controlled))  # lag 0 is the controller's
    return found


def _of_inputs(task: Task, delays: dict[str, int], controlled: list[str]) -> Iterator[Finding]:
    action = (
        "Excite each input on its own, at several levels and frequencies (sysid.signals.aprbs)."
    )
    for problem in excitation_problems(task):
        yield Finding("excitation", "warning", problem, action)
    for name in controlled:
        yield Finding(
            "feedback",
            "warning",
            f"{name} reacts to the output, as under a controller. Disturbances then reach the "
            "input too, which can bias a model.",
            "Record in open loop, or with large moves of the set point. If you give the lags of "
            f"{name} yourself, start them at 1: lag 0 would describe the controller.",
        )
    for name, delay in delays.items():
        if delay > 1:
            yield Finding(
                "dead time",
                "note",
                f"{name} first shows in the output after about {delay} samples.",
                f"Leave the structure at 'auto', or start the lags of {name} at {delay - 1}.",
            )


def _of_plant(
    task: Task, known: Array, tags: list[Array], dead: dict[str, int], controlled: list[str]
) -> Iterator[Finding]:
    """Check one output. ``known`` holds all its measured samples, and the task only pieces."""
    if task.output_is_constant:
        return
    least_lags = [int(name in controlled) for name in task.context.input_names]
    delays = [dead.get(name, int(name in controlled)) for name in task.context.input_names]
    name, (rows, time) = task.context.output_names[0], _joined(tags).T
    filled = without_gaps(task).standard_records
    measured = ~np.isnan(_joined([y for _, y in task.records])[:, 0])
    order = np.clip(
        min(task.n_samples // (15 * (len(delays) + 1)), task.typical_length // 5), 2, 10
    )
    u, y = (_joined(list(signals)) for signals in zip(*filled, strict=True))
    probe = Probe(u, y[:, 0], measured, time, delays, least_lags, int(order))
    if not (probe.is_usable and probe.is_exact):
        yield from _signal_checks.clipping(name, known, is_input=False)
    if not probe.is_usable:
        message = f"{name} has too few samples in a row for most of the checks."
        yield Finding("length", "warning", message, "Record a few hundred samples or more.")
        return
    cleaned, suspects = _plant_checks.without_spikes(probe)
    if len(spikes := _plant_checks.confirmed_spikes(probe, cleaned, suspects)):
        message = f"{name} has {len(spikes)} spike(s), in {first_rows(rows[spikes].astype(int))}."
        yield Finding("outliers", "warning", message, "Fit with loss='huber', or set them to NaN.")
        probe = cleaned
    yield from _plant_checks.drift(name, probe, float(task.scaling.y_scale[0]))
    yield from _plant_checks.undersampling(name, probe)
    yield from _plant_checks.nonlinearity(name, probe)


def _joined(records: list[Array]) -> Array:
    gap = np.full((1, records[0].shape[1]), np.nan)
    return np.vstack([part for record in records for part in (record, gap)])
