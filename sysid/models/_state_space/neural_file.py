"""A neural state-space model in a model file.

It has ``delays`` and the three matrices of ``[x[k+1], y[k]] = linear z + outer tanh(inner z)``.
Here z holds the states, the delayed inputs and a one.
"""

from typing import Any

from sysid.models._base.model import BaseModel
from sysid.models._base.structure import MAX_LAG
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node
from sysid.models._state_space.model import MAX_ORDER
from sysid.models._state_space.neural_model import MAX_UNITS, NeuralStateSpace
from sysid.models._state_space.neural_structure import Network, NeuralStates


def _write(model: NeuralStateSpace) -> dict[str, Any]:
    network = model.structure.split(model.theta)
    matrices = {name: matrix.tolist() for name, matrix in network._asdict().items()}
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
    delays = node["delays"].integers(m, 0, MAX_LAG)
    structure = NeuralStates.of(network, delays)
    return source.model(NeuralStateSpace, structure, structure.join(network))


FORMATS["NeuralStateSpace"] = FileFormat(NeuralStateSpace, _write, _read)
