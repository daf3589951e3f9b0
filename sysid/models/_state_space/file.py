"""A state-space model in a model file.

It has the matrices ``B``, ``C``, ``D``, and ``K`` or null. ``A`` lists the square blocks on the
diagonal. It also has ``input_offset``, ``output_offset``, ``delays`` in samples, and
``noise_covariance`` (in the user's units) or null.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sysid.models._base.composite import spans
from sysid.models._base.model import BaseModel, changed
from sysid.models._base.structure import MAX_LAG
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node
from sysid.models._state_space.model import MAX_ORDER, StateSpace, checked_noise
from sysid.models._state_space.structure import LinearStates
from sysid.models._state_space.system import System


def _write(model: StateSpace) -> dict[str, Any]:
    structure, noise = model.structure, model.noise_covariance
    system = structure.split(model.theta)
    return {
        "delays": list(structure.delays),
        **{name: array.tolist() for name, array in zip(System._fields, system, strict=True)},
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
    delays = node["delays"].integers(m, 0, MAX_LAG)
    structure = LinearStates(sizes, delays, q, has_gain=gain is not None)
    model = source.model(StateSpace, structure, structure.join(system))
    covariance = checked_noise(noise.matrix(q, q), q) if noise else None
    return changed(model, noise_covariance=covariance)


FORMATS["StateSpace"] = FileFormat(StateSpace, _write, _read)
