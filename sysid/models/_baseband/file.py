"""A baseband series in a model file.

It has a ``delay`` in samples, and ``coefficients``: an object that maps terms to a real and an
imaginary part. Its offsets are 0, and I and Q have one scale. A fraction of a delay is a sinc
filter of 24 taps with a Kaiser window of beta = 8, scaled to a sum of 1.
"""

from typing import Any

import numpy as np

from sysid.models._base.model import BaseModel
from sysid.models._base.structure import MAX_TERMS
from sysid.models._baseband.model import BasebandVolterra
from sysid.models._baseband.structure import Baseband
from sysid.models._baseband.terms import parse_baseband_term
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node


def _write(model: BasebandVolterra) -> dict[str, Any]:
    pairs = zip(model.structure.terms, model.theta.reshape(-1, 2).tolist(), strict=True)
    return {"delay": model.delay, "coefficients": {str(term): parts for term, parts in pairs}}


def _read(body: Node, source: Source) -> BaseModel:
    scaling = source.scaling
    if (source.n_inputs, source.n_outputs) != (2, 2):
        raise ValueError("A baseband series needs two inputs and two outputs, I and Q.")
    if scaling.is_centred or np.ptp(scaling.u_scale) or np.ptp(scaling.y_scale):
        raise ValueError("A baseband series needs offsets of 0, and one scale for I and Q.")
    coefficients = body["coefficients"].members(1, MAX_TERMS // 2)
    structure = Baseband(tuple(map(parse_baseband_term, coefficients)), body["delay"].number())
    theta = np.concatenate([parts.numbers(2, 2) for parts in coefficients.values()])
    return source.model(BasebandVolterra, structure, theta)


FORMATS["BasebandVolterra"] = FileFormat(BasebandVolterra, _write, _read, version=lambda _: 3)
