"""A model as one C99 file: what is the same for every structure.

Each structure gives two functions in the model's coordinates. ``advance`` runs one sample.
``hold`` sets the steady state and tells whether there is one or, if not asked for that, sets the
state at the mean of the training output.
"""

import re
from collections.abc import Callable, Sequence
from string import Template
from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.context import Scaling
from sysid.models._base.model import BaseModel
from sysid.models._base.simulation import (
    REMOTE_STEADY_STATE,
    divergence_limit,
    mean_output,
    rest_state,
)
from sysid.models._base.structure import SETTLE_TOLERANCE, SETTLE_WINDOW, Parallel, Structure
from sysid.models._export.c_text import (
    Lines,
    advance_and_hold,
    comment,
    function,
    indented,
    literal,
    table,
)

#: Each family adds its structure. A writer takes it, ``theta``, the mean output and a prefix.
C_WRITERS: dict[type[Structure], Callable[[Any, Array, Array, str], Lines]] = {}

_FILE = Template("""
#ifndef ${NAME}_DECLARED
#define ${NAME}_DECLARED

#define ${NAME}_N_INPUTS $m
#define ${NAME}_N_OUTPUTS $q

typedef struct {
    double x[$n];
    int started, diverged;
} ${name}_state;

/* Go back to before the first sample. A state that is all zeros is the same. */
void ${name}_init(${name}_state *state);

/* Set the state for the first input u; the first step does so unless you have.
 * Returns 1 if the model should start in steady state and has none, and otherwise 0. */
int ${name}_start(${name}_state *state, const double *u);

/* Take the inputs of one sample and give its outputs.
 * Returns 0, or 1 once the simulation has diverged; y is NAN from then on. */
int ${name}_step(${name}_state *state, const double *u, double *y);

/* Returns 1 if every input lies in the range on which the model was fitted, and otherwise 0.
 * Outside it, the outputs are a guess. A model that was not fitted has no such range. */
int ${name}_in_range(const double *u);

#endif

#ifndef ${NAME}_DECLARATIONS_ONLY

#include <math.h>

/* The arithmetic runs on (signal - offset) / scale. */
$parts
$run
void ${name}_init(${name}_state *state)
{
    state->started = state->diverged = 0;
}

$in_range
$start
int ${name}_step(${name}_state *state, const double *u, double *y)
{
$limit
    if (!state->started) ${name}_start(state, u);
    if (!state->diverged) {
        ${name}_run(state->x, u, y);
        for (int i = 0; i < $q; ++i) state->diverged |= !(fabs(y[i]) <= limit[i]);
    }
    for (int i = 0; state->diverged && i < $q; ++i) y[i] = NAN;
    return state->diverged;
}

#endif
""")

_SETTLE = """\
double y[{q}], size[{q}] = {{0.0}}, low[{q}] = {{0.0}}, high[{q}] = {{0.0}};
for (int window = 0; steady && window < {patience}; ++window) {{
    int flat = 1;
    for (int k = 0; k < {window}; ++k) {{
        {prefix}_advance(x, u, y);
        for (int i = 0; i < {q}; ++i) {{
            if (!isfinite(y[i])) return 0;
            low[i] = k ? fmin(low[i], y[i]) : y[i];
            high[i] = k ? fmax(high[i], y[i]) : y[i];
            size[i] = fmax(size[i], fabs(y[i]));
        }}
    }}
    for (int i = 0; i < {q}; ++i) flat = flat && {is_flat};
    if (flat) return 1;
}}
return 0;"""
_IS_FLAT = f"high[i] - low[i] <= {SETTLE_TOLERANCE} * size[i]"
# Rounding can keep a float moving for ever, the more so the slower the model. So this tolerance
# starts at a float's last digit, and grows while the model has not settled.
_IS_FLAT_IN_FLOATS = "high[i] - low[i] <= 1e-07 * (double)(window + 1) * size[i]"


def to_c(model: BaseModel, name: str) -> str:
    body = _code(model, name, divergence_limit(model))  # first, as it checks the name
    return header(model, name) + body


def code_for_floats(model: BaseModel, name: str) -> str:
    """Return the code, still in doubles, with limits and tolerances that a float can reach."""
    limits = np.minimum(divergence_limit(model), np.finfo(np.float32).max)
    return _code(model, name, limits).replace(_IS_FLAT, _IS_FLAT_IN_FLOATS)


def header(model: BaseModel, name: str, notes: Sequence[str] = ()) -> str:
    """Return the opening comment, which is the only place for the user's own text."""
    with np.errstate(all="ignore"):
        return "\n".join([*comment(_description(model, name, notes)), ""])


def _code(model: BaseModel, name: str, limits: Array) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(f"name must be a C identifier that starts with a letter, not {name!r}.")
    with np.errstate(all="ignore"):
        sections = {
            "parts": functions_of(model.structure, model.theta, mean_output(model), name),
            "run": function(
                f"static void {name}_run(double *x, const double *u, double *y)",
                _run(model, name),
            ),
            "start": function(
                f"int {name}_start({name}_state *state, const double *u)",
                ["state->started = 1;", "state->diverged = 0;", *_start(model, name)],
            ),
            "in_range": function(f"int {name}_in_range(const double *u)", _in_range(model)),
            "limit": indented(table("limit", limits)),
        }
    structure = model.structure
    return _FILE.substitute(
        {key: "\n".join(lines) for key, lines in sections.items()},
        name=name,
        NAME=name.upper(),
        m=structure.n_inputs,
        q=structure.n_outputs,
        n=max(structure.n_states, 1),
    )


def _description(model: BaseModel, name: str, notes: Sequence[str]) -> Lines:
    lines = [f"{type(model).__name__} model, written by sysid. C99; link with -lm.", ""]
    for letter, names in [("u", model.input_names), ("y", model.output_names)]:
        for index, own in enumerate(names):
            unit = f" ({model.units[own]})" if own in model.units else ""
            lines.append(f"{letter}[{index}]: {own}{unit}")
    steady = model.context.initial_state == "steady"
    lines += [f"Sample time: {model.dt:.15g}"] if model.dt else []
    return [
        *lines,
        f"Starts {'in steady state for the first input' if steady else 'at rest'}.",
        "",
        *([*notes, ""] if notes else []),
        *model.equation().split("\n"),
        "",
        f"To use this file as its own header, define {name.upper()}_DECLARATIONS_ONLY.",
    ]


def functions_of(structure: Structure, theta: Array, y_mean: Array, prefix: str) -> Lines:
    """Define ``advance`` and ``hold`` of any structure."""
    if type(structure) not in C_WRITERS:
        raise TypeError(f"to_c does not apply to {type(structure).__name__}: it has no C writer.")
    return C_WRITERS[type(structure)](structure, theta, y_mean, prefix)


def _side_by_side(structure: Parallel, theta: Array, y_mean: Array, prefix: str) -> Lines:
    lines, advance, hold = [], [], ["int found = 1;"]
    for i, (part, p, s) in enumerate(structure.layout):
        lines += functions_of(part, theta[p], y_mean[i:], name := f"{prefix}_y{i}")
        advance.append(f"{name}_advance(x + {s.start}, u, y + {i});")
        hold.append(f"found = {name}_hold(x + {s.start}, u, steady) && found;")
    return lines + advance_and_hold(prefix, advance, [*hold, "return found;"])


C_WRITERS[Parallel] = _side_by_side


def settling(structure: Structure, prefix: str) -> Lines:
    """End a ``hold`` as `Structure.settle` does."""
    return _SETTLE.format(
        q=structure.n_outputs,
        patience=structure.patience,
        window=SETTLE_WINDOW,
        is_flat=_IS_FLAT,
        prefix=prefix,
    ).splitlines()


def scaled_inputs(scaling: Scaling) -> Lines:
    pairs = enumerate(zip(scaling.u_offset, scaling.u_scale, strict=True))
    return [
        f"double scaled[{max(len(scaling.u_scale), 1)}] = {{0.0}};",
        *(f"scaled[{i}] = (u[{i}] - {literal(o)}) / {literal(s)};" for i, (o, s) in pairs),
    ]


def scaled_outputs(scaling: Scaling, y: str) -> Lines:
    pairs = enumerate(zip(scaling.y_offset, scaling.y_scale, strict=True))
    return [f"{y}[{i}] = {y}[{i}] * {literal(s)} + {literal(o)};" for i, (o, s) in pairs]


def _run(model: BaseModel, name: str) -> Lines:
    scaling = model.scaling
    return [
        *scaled_inputs(scaling),
        f"{name}_advance(x, scaled, y);",
        *scaled_outputs(scaling, "y"),
    ]


def _start(model: BaseModel, name: str) -> Lines:
    """Mirror `first_state`."""
    if model.context.initial_state == "rest":
        rest = rest_state(model)
        return [
            *table("rest", rest),
            f"for (int i = 0; i < {max(len(rest), 1)}; ++i) state->x[i] = rest[i];",
            f"(void){name}_hold; /* only a steady start needs it */",
            "return 0;",
        ]
    return [
        *scaled_inputs(model.scaling),
        f"int steady = {name}_hold(state->x, scaled, 1);",
        *_refuse_remote(model, name),
        f"if (!steady) {name}_hold(state->x, scaled, 0);",
        "return !steady;",
    ]


def _in_range(model: BaseModel) -> Lines:
    training = model.context.training
    ranges = () if training is None else zip(training.u_min, training.u_max, strict=True)
    checks = [
        f"if (!(u[{i}] >= {literal(low)} && u[{i}] <= {literal(high)})) return 0;"
        for i, (low, high) in enumerate(ranges)
    ]
    return [*checks, "return 1;"]


def _refuse_remote(model: BaseModel, name: str) -> Lines:
    if (training := model.context.training) is None:
        return []
    reach = enumerate(zip(training.y_mean, REMOTE_STEADY_STATE * training.y_std, strict=True))
    body = [
        "/* Far from the training output, a steady state is that of a near integrator. */",
        f"{name}_state trial = *state;",
        f"double y[{len(training.y_mean)}];",
        f"{name}_run(trial.x, u, y);",
        *(
            f"if (fabs(y[{i}] - {literal(y)}) > {literal(far)}) steady = 0;"
            for i, (y, far) in reach
        ),
    ]
    return [f"if (steady && {name}_in_range(u)) {{", *indented(body), "}"]
