"""A process model in C: the sampled table of each path, as `kernels.advance` runs it."""

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.structure import lane
from sysid.models._export.c_source import C_WRITERS
from sysid.models._export.c_text import Lines, advance_and_hold, indented, literal
from sysid.models._process.kernels import INTEGRAL, OUTPUT
from sysid.models._process.path import ProcessPath
from sysid.models._process.structure import ProcessStructure


def _functions(structure: ProcessStructure, theta: Array, y_mean: Array, prefix: str) -> Lines:
    return advance_and_hold(prefix, _advance(structure, theta), _hold(structure, theta, y_mean[0]))


def _advance(structure: ProcessStructure, theta: Array) -> Lines:
    integral = f"x[{structure.n_states - 1}]"
    lines = [f"y[0] = {literal(theta[structure.constants.start])};"]
    if structure.integrates:
        lines += [f"y[0] += {integral};", f"{integral} += {literal(structure.dt * theta[-1])};"]
    for channel, (path, p, s) in enumerate(structure.layout):
        body = _path(path, theta[p], structure.dt, channel, s.start, integral)
        lines += [f"{{ /* the path from u[{channel}] */", *indented(body), "}"]
    return lines


def _path(
    path: ProcessPath, theta: Array, dt: float, channel: int, first: int, integral: str
) -> Lines:
    tables, (lag,) = path.sampled(lane(theta), dt)
    stages = [f"x[{first + path.memory + i}]" for i in range(path.n_poles)]
    past = [f"u[{channel}]", *(f"x[{first + i}]" for i in reversed(range(path.memory)))]
    signals = [*stages, past[min(lag + 1, path.memory)], past[lag]]
    columns = np.r_[: path.n_poles, -2, -1]
    targets = {OUTPUT: "y[0]", **dict(enumerate(stages))}
    targets |= {INTEGRAL: integral} if path.integrator else {}
    lines = [f"const double v[{len(signals)}] = {{{', '.join(signals)}}};"]
    for row, target in targets.items():
        terms = [f"{literal(own)} * v[{i}]" for i, own in enumerate(tables[row, columns, 0])]
        lines.append(f"{target} += {' + '.join(terms)};")
    if path.memory > 1:
        lines.append(f"for (int i = {first}; i < {first + path.memory - 1}; ++i) x[i] = x[i + 1];")
    return lines + [f"{newest} = u[{channel}];" for newest in past[1:2]]


def _hold(structure: ProcessStructure, theta: Array, y_mean: float) -> Lines:
    """Mirror `ProcessStructure.settle` and, where that is not asked for, `guess`."""
    lines, m = [], structure.n_inputs
    for channel, (path, _, s) in enumerate(structure.layout):
        if s.stop > s.start:
            lines.append(f"for (int i = {s.start}; i < {s.stop}; ++i) x[i] = u[{channel}];")
        lines += [f"x[{s.stop - 1}] = 0.0; /* the rate of the pair */"] * path.pair
    lines += [f"x[{structure.n_states - 1}] = 0.0;"] * structure.integrates
    if (lift := structure.lift(lane(theta))[:, 0]).any():
        linear = lane(structure.join(structure.transfers(theta))).repeat(m, axis=1)
        weights = enumerate(structure.held_output(np.eye(m), linear))
        miss = literal(y_mean - theta[structure.constants.start])
        miss += "".join(f" - {literal(weight)} * u[{i}]" for i, weight in weights)
        moves = [f"x[{i}] += {literal(lift[i])} * miss;" for i in np.flatnonzero(lift)]
        lines += ["if (!steady) {", *indented([f"const double miss = {miss};", *moves]), "}"]
    if structure.integrates and theta[-1]:
        return [*lines, "return 0; /* it ramps */"]
    balance = " && ".join(f"u[{channel}] == 0.0" for channel in structure.integrating)
    return [*lines, f"return {balance or 1};"]


C_WRITERS[ProcessStructure] = _functions
