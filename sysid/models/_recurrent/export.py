"""A recurrent network in a model file and in C."""

from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.model import BaseModel
from sysid.models._base.structure import MAX_LAG
from sysid.models._export.c_source import C_WRITERS, settling
from sysid.models._export.c_text import Lines, advance_and_hold, function, table
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node
from sysid.models._recurrent.model import (
    MAX_CELLS,
    MAX_FILTERS,
    MAX_UNITS,
    RecurrentNetwork,
    layer_shapes,
)
from sysid.models._recurrent.structure import Layers, RecurrentStates
from sysid.models._state_space.export import delayed_inputs, held_inputs


def _write(model: RecurrentNetwork) -> dict[str, Any]:
    matrices = {name: own.tolist() for name, own in model.structure.layers._asdict().items()}
    return {"delays": list(model.delays), **matrices}


def _read(node: Node, source: Source) -> BaseModel:
    if not (m := source.n_inputs):
        raise ValueError("The family RecurrentNetwork needs at least one input.")
    limits = {"filters": MAX_FILTERS, "candidate": MAX_CELLS, "features": MAX_UNITS}
    sizes = [len(node[name].entries(0, most)) for name, most in limits.items()]
    shapes = zip(Layers._fields, layer_shapes(m, source.n_outputs, *sizes), strict=True)
    layers = Layers(*(node[name].matrix(*shape) for name, shape in shapes))
    delays = tuple(own.integer(0, MAX_LAG) for own in node["delays"].entries(m, m))
    return source.model(RecurrentNetwork, RecurrentStates(layers, delays), np.empty(0))


def _functions(structure: RecurrentStates, theta: Array, y_mean: Array, prefix: str) -> Lines:
    product = function(
        f"static double {prefix}_row(const double *matrix, int row, int n, const double *z)",
        [
            "double sum = 0.0;",
            "for (int j = 0; j < n; ++j) sum += matrix[n * row + j] * z[j];",
            "return sum;",
        ],
    )
    return product + advance_and_hold(prefix, _advance(structure, prefix), _hold(structure, prefix))


def _advance(structure: RecurrentStates, prefix: str) -> Lines:
    layers, n, m = structure.layers, structure.n_filters, structure.n_inputs
    first_cell, first_unit = layers.filters.shape[1], layers.features.shape[1]

    def row(name: str, signals: str = "z") -> str:
        return f"{prefix}_row({name}, i, {getattr(layers, name).shape[1]}, {signals})"

    def gate(name: str) -> str:
        return f"(0.5 + 0.5 * tanh(0.5 * {row(name)}))"

    def each(name: str, statement: str) -> Lines:
        count = len(getattr(layers, name))
        return [f"for (int i = 0; i < {count}; ++i)", f"    {statement};"] if count else []

    tables = (table(name, own) for name, own in layers._asdict().items() if len(own))
    h, moved = f"z[{first_cell} + i]", f"x[{n} + i]"
    cells = [
        f"double damped[{first_unit}];",
        f"for (int i = 0; i < {first_cell}; ++i) damped[i] = z[i];",
        *each("reset", f"damped[{first_cell} + i] = {gate('reset')} * {h}"),
        *each(
            "update", f"{moved} += {gate('update')} * (tanh({row('candidate', 'damped')}) - {h})"
        ),
        *each("update", f"{h} = {moved}"),
    ]
    return [
        *(line for own in tables for line in own),
        *delayed_inputs(structure, structure.order + m),
        "/* z holds a one, the inputs, the filters' states, the cells and the units. */",
        f"double z[{layers.readout.shape[1]}] = {{1.0}};",
        f"for (int i = 0; i < {m}; ++i) z[1 + i] = signals[{structure.order} + i];",
        f"for (int i = 0; i < {structure.order}; ++i) z[{1 + m} + i] = signals[i];",
        *each("filters", f"x[i] = {row('filters')}"),
        *(cells if len(layers.update) else []),
        *each("features", f"z[{first_unit} + i] = tanh({row('features')})"),
        *each("readout", f"y[i] = {row('readout')}"),
    ]


def _hold(structure: RecurrentStates, prefix: str) -> Lines:
    """Mirror `RecurrentStates.settle`."""
    m = structure.n_inputs
    return [
        *table("steady_filters", structure.steady_filters),
        f"double z[{1 + m}] = {{1.0}};",
        f"for (int i = 0; i < {m}; ++i) z[1 + i] = u[i];",
        f"for (int i = 0; i < {structure.order}; ++i) x[i] = 0.0;",
        f"for (int i = 0; steady && i < {structure.n_filters}; ++i)",
        f"    x[i] = {prefix}_row(steady_filters, i, {1 + m}, z);",
        *held_inputs(structure),
        *(settling(structure, prefix) if structure.stable(np.empty((0, 1)))[0] else ["return 0;"]),
    ]


FORMATS["RecurrentNetwork"] = FileFormat(RecurrentNetwork, _write, _read, version=lambda model: 3)
C_WRITERS[RecurrentStates] = _functions
