"""Chains of blocks in a model file.

A model has a list of ``blocks``, as its family names them: a Hammerstein model or a
``HeatExchanger`` is a static block and a filter, and a Wiener model the reverse.

A block of the ``kind`` "filter" has ``a``, ``offset`` and ``bias``. For each input v_c, it has a
row of ``b`` and an entry in ``delays``. The rows are equally long. Its output is x[k] + offset:

    sum(a[i] x[k-i]) = bias + sum(b[c][i] v_c[k-delays[c]-i])

A "static" block has ``curves``, one per input. The ``kind`` of a curve decides its members:

- "polynomial": ``center``, ``coefficients`` from the constant upwards, and optionally the
  ``digits`` to print.
- "spline" and "piecewise_linear": increasing ``knots``, and ``values``.
- These three may have ``straight_beyond``: a lower and an upper input. From each, the curve goes on
  in a straight line, with its mean slope over the nearest quarter of the way between the two.
- "saturation": ``lower`` and ``upper``, of which the smaller is the lower limit.
- "dead_zone": these and a ``level``.
"""

from functools import partial
from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.model import BaseModel
from sysid.models._base.structure import MAX_LAG
from sysid.models._blocks.block import Block, Delay
from sysid.models._blocks.chain import CURVES, Chain, Statics, curve_name
from sysid.models._blocks.curves import Interpolant, Piecewise, Polynomial
from sysid.models._blocks.filter import Filter
from sysid.models._blocks.models import (
    IIR,
    BlockModel,
    Hammerstein,
    HammersteinWiener,
    HeatExchanger,
    Wiener,
    WienerHammerstein,
)
from sysid.models._blocks.static import Static
from sysid.models._export.allowance import Allowance
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node

# Each family by its name in a file, with its kinds of block from input to output.
_LAYOUTS: dict[str, tuple[type[BlockModel], tuple[str, ...]]] = {
    "IIR": (IIR, ("filter",)),
    "HeatExchanger": (HeatExchanger, ("static", "filter")),
    "Hammerstein": (Hammerstein, ("static", "filter")),
    "Wiener": (Wiener, ("filter", "static")),
    "HammersteinWiener": (HammersteinWiener, ("static", "filter", "static")),
    "WienerHammerstein": (WienerHammerstein, ("filter", "static", "filter")),
}
MAX_COEFFICIENTS = 100
# The size of a curve's table grows with the square of the number of knots.
MAX_KNOTS = 1000


def _write(model: BlockModel) -> dict[str, Any]:
    chain, theta = model.structure, model.theta
    blocks: list[dict[str, Any]] = []
    delays: tuple[int, ...] = ()
    for block, place, _ in chain.layout:
        if isinstance(block, Delay):
            delays = block.samples
        elif isinstance(block, Statics):
            curves = [_write_curve(curve) for curve in block.split(theta[place])]
            blocks.append({"kind": "static", "curves": curves})
        elif isinstance(block, Filter):
            a, b, offset, bias = (part.tolist() for part in block.split(theta[place]))
            values = {"b": b, "a": [1.0, *a], "offset": offset, "bias": bias}
            blocks.append({"kind": "filter", "delays": list(map(int, delays)), **values})
    return {"blocks": blocks}


def _write_curve(curve: Static) -> dict[str, Any]:
    kind = curve_name(curve)
    values = curve.theta.tolist()
    limits = {"straight_beyond": list(ends)} if (ends := _limits(curve)) else {}
    if isinstance(curve, Polynomial):
        digits = {} if curve.digits == Polynomial.digits else {"digits": curve.digits}
        return {"kind": kind, "coefficients": values, "center": curve.center, **digits, **limits}
    if isinstance(curve, Interpolant):
        return {"kind": kind, "knots": curve.knots.tolist(), "values": values, **limits}
    return {"kind": kind, **curve.parameters}


def _limits(curve: Static) -> tuple[float, float] | None:
    return curve.limits if isinstance(curve, Piecewise) else None


def _version(model: BlockModel) -> int:
    return 3 if any(_limits(curve) for curve, _ in model.structure.curves) else 1


def _read(name: str, node: Node, source: Source) -> BaseModel:
    blocks: list[Block] = []
    (family, kinds), values, channels = _LAYOUTS[name], [], source.n_inputs
    for kind, entry in zip(kinds, node["blocks"].entries(len(kinds), len(kinds)), strict=True):
        if entry["kind"].choice([kind]) == "static":
            listed = entry["curves"].entries(channels, channels)
            curves = tuple(_read_curve(curve, source.allowance) for curve in listed)
            blocks.append(Statics(curves))
            values += [curve.theta for curve in curves]
        else:
            delay, block, theta = _read_filter(entry, channels)
            blocks, values, channels = [*blocks, delay, block], [*values, theta], 1
    return source.model(family, Chain(tuple(blocks), source.n_inputs), np.concatenate(values))


def _read_curve(node: Node, allowance: Allowance) -> Static:
    kind = CURVES[node["kind"].choice(CURVES)]
    if kind is Polynomial:
        coefficients = node["coefficients"].numbers(1, MAX_COEFFICIENTS)
        polynomial = Polynomial(coefficients, center=node["center"].number())
        if digits := node.optional("digits"):
            polynomial.digits = digits.integer(1, 17)
        return _limited(polynomial, node)
    if issubclass(kind, Interpolant):
        knots = node["knots"].numbers(2, MAX_KNOTS)
        allowance.spend(len(knots), "knots")
        return _limited(kind(knots, node["values"].numbers(len(knots), len(knots))), node)
    # Skip the constructor's checks: a search may have left the lower limit above the upper.
    blank = kind()
    return blank.with_theta(np.array([node[name].number() for name in blank.parameters]))


def _limited(curve: Piecewise, node: Node) -> Piecewise:
    limits = node.optional("straight_beyond")
    return curve.straight_beyond(*limits.numbers(2, 2)) if limits else curve


def _read_filter(node: Node, width: int) -> tuple[Delay, Filter, Array]:
    delays = node["delays"].integers(width, 0, MAX_LAG)
    a, rows = node["a"].numbers(1, MAX_LAG + 1), node["b"].entries(width, width)
    if a[0] != 1.0:
        node["a"].fail("a list that starts with 1")
    nb = len(rows[0].entries(1, MAX_LAG + 1))
    block, b = Filter(len(a) - 1, nb, width), np.array([row.numbers(nb, nb) for row in rows])
    theta = block.join(a[1:], b, node["offset"].number(), node["bias"].number())
    return Delay(delays), block, theta


FORMATS.update(
    (name, FileFormat(family, _write, partial(_read, name), one_output=True, version=_version))
    for name, (family, _) in _LAYOUTS.items()
)
