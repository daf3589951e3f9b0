"""A look at the data before any model is fitted."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sysid._core.findings import Finding, in_words
from sysid._core.iq import gather_pairs, is_complex
from sysid._core.records import Experiments, Names, Record, gather, split_at_input_gaps
from sysid._core.threads import single_threaded
from sysid._core.typing import Array
from sysid._engine.data.checks import require_measurements
from sysid._engine.data.experiment import feedback, weak_excitation
from sysid._engine.data.feedback import controlled_inputs
from sysid._engine.data.gaps import without_gaps
from sysid._engine.data.onsets import LONGEST_DEAD_TIME, dead_times
from sysid._engine.data.task import Task
from sysid._engine.fitting.colour import pieces
from sysid._io.time.regrid import for_training
from sysid._io.time.running import sampling_finding
from sysid.estimators._base.screening import Screening
from sysid.models._base.context import Context, channel_names
from sysid.validation import _plant_checks, _signal_checks
from sysid.validation._advice import Advice
from sysid.validation._probe import Probe, lagged, regression_errors

# The regressions read this many samples of a longer record, in pieces.
_MOST_SAMPLES, _PIECES = 100_000, 10
# An input can show a dead time only if it is not predictable: a regression on a window of this many
# samples of all inputs must leave this share of its variance.
_WINDOW, _LEAST_INNOVATION = 5, 1e-5
_UNDER_FEEDBACK = (
    "Disturbances then reach the input too, which can bias a model. Record in open loop, or with "
    "large moves of the set point. If you give the lags of such an input yourself, start them at "
    "1: lag 0 would describe the controller."
)


def advise(u: Any, y: Any, *, groups: Any = None) -> Advice:
    """Look for what would spoil a model, or helps to choose one, and say what to do about it.

    It screens the samples as a fit does. The other checks are for excitation, idle inputs, dead
    time, offsets, drift, over- and undersampling, feedback, nonlinearity and the time index.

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
    - drift: an output ramps or wanders in a way that no input explains, or does not settle.
    - oversampling: 99% of an output's power above the noise is in periods over 100 samples.
    - undersampling: an output settles within a sample, or responds most near half the sample rate.
    - frozen, held, interpolated, clipping, outliers: samples are no measurement, and a fit leaves
      them out. Clipping is a note where an input or the plant itself stops at a limit.
    - no effect: neither an input nor its square shows in any output.
    - feedback: an input reacts to the output's disturbances within 4 samples. A controller that
      acts within the sample looks like a direct term, unless its set point makes clear moves.
    - sampling: a time index has gaps, uneven steps or disorder.
    - nonlinearity: squares, cubes and products remove over 2% of a linear predictor's error.
    - gaps, length: samples are missing, or too few for the other checks.

    The costly checks read at most 100,000 samples, and that for feedback 4,000.
    """
    if y is None:
        raise ValueError("advise needs the measured output y.")
    if is_complex(u):
        given = gather_pairs(u, y, groups, for_fit=True)
    else:
        given = gather(u, y, groups, input_gaps=True)
    data, _, faults = for_training(given)
    (_, m), (_, q) = (signal.shape for signal in data.records[0])
    inputs, outputs = (
        channel_names(data.input_names, "u", m),
        channel_names(data.output_names, "y", q),
    )
    require_measurements(list(split_at_input_gaps(data.records)), outputs)
    screening = Screening.of(data, inputs + outputs)
    with single_threaded(), np.errstate(all="ignore"):
        findings = [*_of_index(faults), *screening.findings(), *_of_gaps(given, inputs + outputs)]
        data = screening.mended()
        findings += _of_signals(data.records, inputs, outputs)
        task, time = _task(data, inputs, outputs)
        findings += [*weak_excitation(task), *feedback(task, _UNDER_FEEDBACK)]
        controlled = controlled_inputs(task)
        delays = _dead_times(task, controlled)
        parts = [part for part in map(task.output, range(q)) if not part.output_is_constant]
        probes = {part: _probe(part, time, delays, controlled) for part in parts}
        idle = _idle_inputs(task, list(probes.values()), findings)
        delays = {name: delay for name, delay in delays.items() if name not in idle}
        findings += _of_inputs(delays, idle)
        for part, probe in probes.items():
            findings += _about(
                part.context.output_names[0], _of_plant(part, probe, given.is_baseband)
            )
    unique = dict.fromkeys(findings)
    return Advice(tuple(sorted(unique, key=lambda finding: finding.severity != "warning")), delays)


def _about(name: str, findings: Iterable[Finding]) -> Iterator[Finding]:
    return (finding._replace(signals=(name,)) for finding in findings)


def _of_index(faults: tuple[str, ...]) -> Iterator[Finding]:
    if faults:
        action = "fit treats the rows in the same way, and gives a SamplingWarning."
        yield sampling_finding(faults)._replace(action=action)


def _of_gaps(given: Experiments, names: Names) -> Iterator[Finding]:
    table, m = (
        np.vstack([np.hstack(record) for record in given.records]),
        given.records[0].u.shape[1],
    )
    for channel, name in enumerate(names):
        yield from _about(name, _signal_checks.gaps(name, table[:, channel], channel < m))


def _of_signals(records: list[Record], inputs: Names, outputs: Names) -> Iterator[Finding]:
    for side, names in enumerate((inputs, outputs)):
        for channel, name in enumerate(names):
            parts, is_input = [record[side][:, channel] for record in records], not side
            signal = np.concatenate(parts)
            known = signal[signal == signal]
            found = [
                *_signal_checks.movement(name, known, is_input),
                *_signal_checks.offset(name, known),
            ]
            if is_input:
                found += _signal_checks.saturation(name, known)
            else:
                found += _signal_checks.oversampling(name, parts)
            yield from _about(name, found)


def _task(data: Experiments, inputs: Names, outputs: Names) -> tuple[Task, Array]:
    """Return a task of pieces of the records without constant inputs, and its `Probe.time`."""
    joined = np.vstack([u for u, _ in data.records])
    moving = np.nanmax(joined, axis=0) > np.nanmin(joined, axis=0)
    # The time is appended as an extra output, so that it is cut together with the records.
    timed = (
        Record(u[:, moving], np.c_[y, np.linspace(-0.5, 0.5, len(u))]) for u, y in data.records
    )
    whole = list(split_at_input_gaps(list(timed)))
    chosen = pieces([u for u, _ in whole], _MOST_SAMPLES, _PIECES)
    names = tuple(name for name, moves in zip(inputs, moving, strict=True) if moves)
    units = {name: data.units[name] for name in outputs if name in data.units}
    context = Context(names, outputs, None, units, "steady", False)
    task = Task.standardized([Record(u, y[:, :-1]) for u, y in whole], context)
    parts = [Record(whole[i].u[rows], whole[i].y[rows, :-1]) for i, rows in chosen]
    return replace(task, records=parts), _joined([whole[i].y[rows, -1:] for i, rows in chosen])[
        :, 0
    ]


def _dead_times(task: Task, controlled: list[str]) -> dict[str, int]:
    """Return the dead time of each input that is irregular enough to show one."""
    if not task.n_inputs or task.output_is_constant:
        return {}
    skipped = min(LONGEST_DEAD_TIME, task.typical_length // 6)
    inputs, found = _joined([u[skipped:] for u, _ in task.excerpt().standard_records]), {}
    table = np.hstack([lagged(u, range(_WINDOW)) for u in inputs.T])
    table = table[~np.isnan(table).any(axis=1)]
    for channel, delay in enumerate(dead_times(task)):
        others = np.c_[np.delete(table, channel * _WINDOW, axis=1), np.ones(len(table))]
        if (
            len(table)
            and regression_errors(others, table[:, channel * _WINDOW]).var() > _LEAST_INNOVATION
        ):
            name = task.context.input_names[channel]
            found[name] = max(delay, int(name in controlled))  # lag 0 is the controller's
    return found


def _idle_inputs(task: Task, probes: list[Probe], known: list[Finding]) -> tuple[str, ...]:
    """Return the inputs that have no effect on any output.

    Weakly excited inputs are never listed, because their effect could be hidden.
    """
    if not (probes and all(probe.is_usable for probe in probes)):
        return ()
    weak = {
        n for finding in known if finding[:2] == ("excitation", "warning") for n in finding.signals
    }
    return tuple(
        name
        for channel, name in enumerate(task.context.input_names)
        if name not in weak and not any(probe.shows_effect(channel) for probe in probes)
    )


def _of_inputs(delays: dict[str, int], idle: tuple[str, ...]) -> Iterator[Finding]:
    if idle:
        yield Finding(
            "no effect",
            "note",
            f"{in_words(idle)} show{'s' * (len(idle) == 1)} no effect on the output.",
            "Leave such an input out, or move it further if it should have one.",
            idle,
        )
    for name, delay in delays.items():
        if delay > 1:
            yield Finding(
                "dead time",
                "note",
                f"{name} first shows in the output after about {delay} samples.",
                f"Leave the structure at 'auto', or start the lags of {name} at {delay - 1}.",
                (name,),
                figures={"samples": delay},
            )


def _probe(task: Task, time: Array, dead: dict[str, int], controlled: list[str]) -> Probe:
    """Prepare the regression of a task's only output."""
    least_lags = [int(name in controlled) for name in task.context.input_names]
    delays = [dead.get(name, int(name in controlled)) for name in task.context.input_names]
    filled = without_gaps(task).standard_records
    measured = ~np.isnan(_joined([y for _, y in task.records])[:, 0])
    order = np.clip(
        min(task.n_samples // (15 * (len(delays) + 1)), task.typical_length // 5), 2, 10
    )
    u, y = (_joined(list(signals)) for signals in zip(*filled, strict=True))
    return Probe(u, y[:, 0], measured, time, delays, least_lags, int(order))


def _of_plant(task: Task, probe: Probe, is_baseband: bool) -> Iterator[Finding]:
    name = task.context.output_names[0]
    if not probe.is_usable:
        message = f"{name} has too few samples in a row for most of the checks."
        yield Finding("length", "warning", message, "Record a few hundred samples or more.")
        return
    yield from _plant_checks.drift(task, probe)
    yield from _plant_checks.undersampling(name, probe)
    yield from _plant_checks.nonlinearity(name, probe, is_baseband)


def _joined(records: list[Array]) -> Array:
    gap = np.full((1, records[0].shape[1]), np.nan)
    return np.vstack([part for record in records for part in (record, gap)])
