"""A state-space model in a model file and in C."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sysid._core.typing import Array
from sysid.models._base.model import BaseModel, changed
from sysid.models._base.structure import MAX_LAG, lane, spans
from sysid.models._export.c_source import C_WRITERS
from sysid.models._export.c_text import Lines, advance_and_hold, table
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node
from sysid.models._state_space.hidden_states import HiddenStates
from sysid.models._state_space.model import MAX_ORDER, StateSpace, checked_covariance
from sysid.models._state_space.structure import LinearStates
from sysid.models._state_space.system import System


def _write(model: StateSpace) -> dict[str, Any]:
    structure, noise = model.structure, model.noise_covariance
    system = structure.split(model.theta)
    return {
        "delays": list(structure.delays),
        **{name: own.tolist() for name, own in zip(System._fields, system, strict=True)},
        "A": [system.A[place, place].tolist() for place in spans(structure.blocks)],
        "K": system.K.tolist() if structure.has_gain else None,
        "noise_covariance": None if noise is None else noise.tolist(),
    }


def _read(node: Node, source: Source) -> BaseModel:
    m, q, blocks = source.n_inputs, source.n_outputs, node["A"].entries(0, MAX_ORDER)
    sizes = tuple(len(block.entries(1, MAX_ORDER)) for block in blocks)
    if (n := sum(sizes)) > MAX_ORDER:
        raise ValueError(f"A has {n} states; the limit is {MAX_ORDER}.")
    squares = [block.matrix(size, size) for block, size in zip(blocks, sizes, strict=True)]
    gain, noise = node.optional("K"), node.optional("noise_covariance")
    system = System(
        block_diag(np.empty((0, 0)), *squares),
        node["B"].matrix(n, m),
        node["C"].matrix(q, n),
        node["D"].matrix(q, m),
        gain.matrix(n, q) if gain else np.empty((n, 0)),
        node["input_offset"].numbers(m, m),
        node["output_offset"].numbers(q, q),
    )
    delays = tuple(own.integer(0, MAX_LAG) for own in node["delays"].entries(m, m))
    structure = LinearStates(sizes, delays, q, has_gain=gain is not None)
    model = source.model(StateSpace, structure, structure.join(system))
    covariance = checked_covariance(noise.matrix(q, q), q) if noise else None
    return changed(model, noise_covariance=covariance)


def _functions(structure: LinearStates, theta: Array, y_mean: Array, prefix: str) -> Lines:
    return advance_and_hold(prefix, _advance(structure, theta), _hold(structure, theta, y_mean))


def delayed_inputs(structure: HiddenStates, size: int) -> Lines:
    """Define so many ``signals``, of which the first are the states and the delayed inputs."""
    n = structure.order
    lines = [
        f"double signals[{max(size, 1)}] = {{0.0}};",
        f"for (int i = 0; i < {n}; ++i) signals[i] = x[i];",
        *(f"signals[{n + i}] = u[{i}];" for i in range(len(structure.delays))),
    ]
    for channel, place in structure.lines:
        lines += [
            f"signals[{n + channel}] = x[{place.start}]; /* dead time */",
            f"for (int i = {place.start}; i < {place.stop - 1}; ++i) x[i] = x[i + 1];",
            f"x[{place.stop - 1}] = u[{channel}];",
        ]
    return lines


def held_inputs(structure: HiddenStates) -> Lines:
    return [
        f"for (int i = {place.start}; i < {place.stop}; ++i) x[i] = u[{channel}];"
        for channel, place in structure.lines
    ]


def _advance(structure: LinearStates, theta: Array) -> Lines:
    n, m, q = structure.order, len(structure.delays), structure.outputs
    system = structure.split(theta)
    plant = LinearStates(structure.blocks, structure.delays, q)
    values, (starts, columns, *_) = plant.join(system._replace(K=system.K[:, :0])), plant.pattern
    return [
        "/* The entries of [A B; C D] row by row, then the offsets of the outputs and inputs. */",
        *table("values", values),
        *table("starts", starts, "int"),
        *table("columns", columns, "int"),
        *delayed_inputs(structure, n + m),
        f"for (int i = 0; i < {m}; ++i) signals[{n} + i] -= values[{len(columns) + q} + i];",
        f"for (int i = 0; i < {n + q}; ++i) {{",
        f"    double sum = i < {n} ? 0.0 : values[{len(columns) - n} + i];",
        "    for (int j = starts[i]; j < starts[i + 1]; ++j)",
        "        sum += values[j] * signals[columns[j]];",
        f"    if (i < {n}) x[i] = sum;",
        f"    else y[i - {n}] = sum;",
        "}",
    ]


def _hold(structure: LinearStates, theta: Array, y_mean: Array) -> Lines:
    """Both starts are affine in the input, so each is a table of a level and of slopes."""
    n, m = structure.order, len(structure.delays)
    inputs, zero = np.eye(m + 1, m, -1), np.zeros((structure.n_states, 1))
    steady = np.array([structure.steady(lane(u), lane(theta), zero)[:n, 0] for u in inputs])
    level = np.array([structure.level(u, y_mean, theta)[:n] for u in inputs])
    for states in (steady, level):
        states[1:] -= states[0]
    return [
        *table("at_steady_state", steady),
        *table("at_mean_output", level),
        "const double *states = steady ? at_steady_state : at_mean_output;",
        f"for (int i = 0; i < {n}; ++i) {{",
        "    x[i] = states[i];",
        f"    for (int j = 0; j < {m}; ++j) x[i] += states[{n} * (j + 1) + i] * u[j];",
        "}",
        *held_inputs(structure),
        "return 1;" if structure.settles(theta) else "return 0; /* it is not stable */",
    ]


FORMATS["StateSpace"] = FileFormat(StateSpace, _write, _read)
C_WRITERS[LinearStates] = _functions
