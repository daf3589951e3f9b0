"""A recurrent network in a model file.

It has ``delays`` and the matrices ``filters``, ``update``, ``reset``, ``candidate``, ``features``
and ``readout``. `RecurrentNetwork` gives their equations. A layer that is left out is ``[]``.
"""

from typing import Any

import numpy as np

from sysid.models._base.model import BaseModel
from sysid.models._base.structure import MAX_LAG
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


def _write(model: RecurrentNetwork) -> dict[str, Any]:
    matrices = {name: matrix.tolist() for name, matrix in model.structure.layers._asdict().items()}
    return {"delays": list(model.delays), **matrices}


def _read(node: Node, source: Source) -> BaseModel:
    if not (m := source.n_inputs):
        raise ValueError("The family RecurrentNetwork needs at least one input.")
    limits = {"filters": MAX_FILTERS, "candidate": MAX_CELLS, "features": MAX_UNITS}
    sizes = [len(node[name].entries(0, most)) for name, most in limits.items()]
    shapes = zip(Layers._fields, layer_shapes(m, source.n_outputs, *sizes), strict=True)
    layers = Layers(*(node[name].matrix(*shape) for name, shape in shapes))
    delays = node["delays"].integers(m, 0, MAX_LAG)
    return source.model(RecurrentNetwork, RecurrentStates(layers, delays), np.empty(0))


FORMATS["RecurrentNetwork"] = FileFormat(RecurrentNetwork, _write, _read, version=lambda model: 3)
