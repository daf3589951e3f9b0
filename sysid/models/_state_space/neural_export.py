"""A neural state-space model in a model file and in C."""

from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.model import BaseModel
from sysid.models._base.structure import MAX_LAG
from sysid.models._export.c_source import C_WRITERS, settling
from sysid.models._export.c_text import Lines, advance_and_hold, table
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node
from sysid.models._state_space.export import delayed_inputs, held_inputs
from sysid.models._state_space.model import MAX_ORDER
from sysid.models._state_space.neural_model import MAX_UNITS, NeuralStateSpace
from sysid.models._state_space.neural_structure import Network, NeuralStates


def _write(model: NeuralStateSpace) -> dict[str, Any]:
    network = model.structure.split(model.theta)
    matrices = {name: own.tolist() for name, own in network._asdict().items()}
    return {"delays": list(model.delays), **matrices}


def _read(node: Node, source: Source) -> BaseModel:
    m, q = source.n_inputs, source.n_outputs
    if not m:
        raise ValueError("The family NeuralStateSpace needs at least one input.")
    rows = len(node["linear"].entries(q + 1, q + MAX_ORDER))
    units, width = len(node["inner"].entries(0, MAX_UNITS)), rows - q + m + 1
    network = Network(
        node["linear"].matrix(rows, width),
        node["outer"].matrix(rows, units),
        node["inner"].matrix(units, width),
    )
    delays = tuple(own.integer(0, MAX_LAG) for own in node["delays"].entries(m, m))
    structure = NeuralStates.of(network, delays)
    return source.model(NeuralStateSpace, structure, structure.join(network))


def _functions(structure: NeuralStates, theta: Array, y_mean: Array, prefix: str) -> Lines:
    n, m, units = structure.order, len(structure.delays), structure.units
    (linear, outer, inner), width = structure.split(theta), n + m + 1
    advance = [
        "/* The signals are the states, the inputs, a one, and the units. */",
        *table("to_units", inner),
        *table("to_states_and_outputs", np.hstack([linear, outer])),
        *delayed_inputs(structure, width + units),
        f"signals[{n + m}] = 1.0;",
        f"for (int i = 0; i < {units}; ++i) {{",
        "    double sum = 0.0;",
        f"    for (int j = 0; j < {width}; ++j) sum += to_units[{width} * i + j] * signals[j];",
        f"    signals[{width} + i] = tanh(sum);",
        "}",
        f"for (int i = 0; i < {len(linear)}; ++i) {{",
        "    double sum = 0.0;",
        f"    for (int j = 0; j < {width + units}; ++j)",
        f"        sum += to_states_and_outputs[{width + units} * i + j] * signals[j];",
        f"    if (i < {n}) x[i] = sum;",
        f"    else y[i - {n}] = sum;",
        "}",
    ]
    hold = [
        *table("at_mean_output", structure.level(np.zeros(m), y_mean, theta)[:n]),
        f"for (int i = 0; i < {n}; ++i) x[i] = at_mean_output[i];",
        *held_inputs(structure),
        *settling(structure, prefix),
    ]
    return advance_and_hold(prefix, advance, hold)


FORMATS["NeuralStateSpace"] = FileFormat(NeuralStateSpace, _write, _read)
C_WRITERS[NeuralStates] = _functions
