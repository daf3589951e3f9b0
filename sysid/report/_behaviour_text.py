"""A model's behaviour in words: sentences for the terminal, and tables for the page."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sysid._core.typing import Array
from sysid._core.warnings import muted
from sysid._engine.inference.summary import shown_digits
from sysid.models import Ensemble, Model, MultiOutput, Process, Volterra
from sysid.report._behaviour import Behaviour, Response, Step
from sysid.report._quantities import amount, duration, frequency, number, ratio, span
from sysid.report._step_reading import NEAR, Course
from sysid.validation._display import Table, in_words

_MOST_MODES = 8
_NO_GAIN = {Course.OSCILLATES: "keeps oscillating", Course.RUNS_AWAY: "runs away"}


class Figures(NamedTuple):
    """Those of one step, as text. What does not apply is empty."""

    gain: str
    time_constants: list[str]
    dead_time: str
    #: What else the output does; each completes "The output ...".
    remarks: list[str]


def figures(response: Response, step: Step) -> Figures:
    model, reading = response.path.model, step.reading
    if step.course in _NO_GAIN:
        return Figures("", [], "", [_NO_GAIN[step.course]])
    remarks = {
        "ramps, as an integrator does": step.course is Course.RAMPS,
        "returns to its start": reading.returns,
        "first moves the wrong way": reading.undershoot > NEAR,
        f"overshoots by {reading.overshoot:.0%}": reading.overshoot > NEAR,
    }
    shown = [remark for remark, applies in remarks.items() if applies]
    lags = [reading.time_constant] if reading.time_constant > 1.0 else []  # samples hide less
    if exact := response.transfer:
        lags = [lag / (model.dt or 1.0) for lag in exact.lags]
        if exact.pair:
            cycles = exact.pair.natural_frequency * (model.dt or 1.0) / (2.0 * math.pi)
            pair = f"{frequency(cycles, model.dt)} with a damping of {number(exact.pair.damping)}"
            shown.append(f"has a natural frequency of {pair}")
    dead_time = "" if math.isnan(reading.dead_time) else duration(reading.dead_time, model.dt)
    return Figures(
        _gain(response, step), [duration(own, model.dt) for own in lags], dead_time, shown
    )


def _gain(response: Response, step: Step) -> str:
    model = response.path.model
    unit = ratio(model.units.get(response.output), model.units.get(response.input))
    if step.course is Course.RAMPS:
        unit = f"{unit} per {'second' if model.dt else 'sample'}".lstrip()
    if step.margin == math.inf:
        return f"{amount(step.gain, unit)} (not determined by the data)"
    if not step.margin > 1e-6 * abs(step.gain):
        return amount(step.gain, unit)
    gain = number(step.gain, shown_digits(step.gain, step.margin))
    doubt = " (may be zero)" if step.margin > abs(step.gain) else ""
    return f"{gain} ± {number(step.margin, 2)} {unit}".rstrip() + doubt


def step_of(response: Response, step: Step) -> str:
    """Say from where to where the input steps."""
    return span(step.start, step.end, response.path.model.units.get(response.input))


def alarms(behaviour: Behaviour) -> list[str]:
    """Name each output that moved in the log, but that the model says no input can move."""
    found = []
    for output, responses in behaviour.by_output().items():
        reach, moved = sum(own.reach for own in responses), responses[0].output_levels.size
        if reach < NEAR * moved:
            unit, inputs = responses[0].path.model.units.get(output), [r.input for r in responses]
            found.append(
                f"The gain to {output} is almost zero. In the log, {output} moves by "
                f"{amount(moved, unit)}, but in the model the whole range of {in_words(inputs)} "
                f"changes its steady value by only {amount(reach, unit)}. The model is wrong, "
                "unless your plant really returns to the same level after a step."
            )
    return found


def sentences(response: Response) -> Iterator[str]:
    """Yield a line for each step."""
    for step in response.steps:
        own, at = figures(response, step), f", at {step_of(response, step)}" * bool(step.place)
        lags = f"constant{'s are' if own.time_constants[1:] else ' is'}"
        facts = {
            f"the gain is {own.gain}": own.gain,
            f"the time {lags} {in_words(own.time_constants)}": own.time_constants,
            f"the dead time is {own.dead_time}": own.dead_time,
        }
        known = in_words([fact for fact, value in facts.items() if value]) or "there is no gain"
        remarks = f" After a step, the output {in_words(own.remarks)}." * bool(own.remarks)
        yield f"From {response.input} to {response.output}{at}, {known}.{remarks}"


def gain_table(responses: Sequence[Response]) -> Table:
    """Return the figures of one output, without the columns that no row has."""
    rows = [["input", "gain", "time constant", "dead time", "the output"]]
    for response in responses:
        for step in response.steps:
            own, at = figures(response, step), f", {step_of(response, step)}" * bool(step.place)
            lags, remarks = in_words(own.time_constants), in_words(own.remarks)
            rows.append([response.input + at, own.gain, lags, own.dead_time, remarks])
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return Table(list(zip(*columns, strict=True)), left=range(len(columns)))


class Modes(NamedTuple):
    """The slowest modes of a model, or of its part for one output."""

    outputs: Sequence[str]
    table: Table
    n_faster: int
    n_oscillations: int


def modes(model: Model, point: Array) -> Iterator[Modes]:
    """Yield the modes that are the plant's, and that the table of gains does not show.

    An ensemble has each of the plant's modes once per member, so its heaviest member speaks for it.
    """
    if isinstance(model, Ensemble):
        model = model.models[int(model.weights.argmax())]
    for part in model.models if isinstance(model, MultiOutput) else [model]:
        if isinstance(part, Process | Volterra):  # the poles of a Laguerre basis are no modes
            continue
        try:
            with muted():
                found = part.modes(point)
        except ValueError:  # there is no steady state, or the model is too large
            continue
        found = found[found["pole"].to_numpy().imag >= 0]
        rows = [_mode(*own, part.dt) for own in found[:_MOST_MODES].itertuples(index=False)]
        if len(rows) > 1 or any(row[0] != "lag" for row in rows):
            heads = ["mode", "time constant", "frequency", "damping"]
            n_oscillations = sum(bool(row[2]) for row in rows)
            kept = [row[: 4 if n_oscillations else 2] for row in [heads, *rows]]
            yield Modes(part.output_names, Table(kept), len(found) - len(rows), n_oscillations)


def _mode(
    pole: complex, time_constant: float, cycles: float, damping: float, dt: float | None
) -> list[str]:
    step, swings = dt or 1.0, pole.imag > 0 or pole.real < 0
    if math.isinf(time_constant):
        kind, time = "oscillation" if swings else "integrator", ""
    else:
        kind, time = "oscillation" if swings else "lag", duration(abs(time_constant) / step, dt)
    if time_constant < 0:
        kind = "growing oscillation" if swings else "growth"
    return [kind, time, *([frequency(cycles * step, dt), number(damping)] if swings else ["", ""])]
