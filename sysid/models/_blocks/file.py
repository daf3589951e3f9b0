"""Chains of blocks in a model file."""

from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._blocks.chain import Block, Chain, Delay
from sysid.models._blocks.curves import Interpolant, PiecewiseLinear, Polynomial, Spline
from sysid.models._blocks.filter import Filter
from sysid.models._blocks.limits import DeadZone, Saturation
from sysid.models._blocks.static import Static, Statics
from sysid.models._export.allowance import Allowance
from sysid.models._export.json import Node
from sysid.models._terms.terms import MAX_LAG

#: The kinds of block in each family, from input to output.
LAYOUTS = {
    "IIR": ("filter",),
    "Hammerstein": ("static", "filter"),
    "HeatExchanger": ("static", "filter"),
    "Wiener": ("filter", "static"),
    "HammersteinWiener": ("static", "filter", "static"),
    "WienerHammerstein": ("filter", "static", "filter"),
}
_CURVES: dict[str, type[Static]] = {
    "polynomial": Polynomial,
    "spline": Spline,
    "piecewise_linear": PiecewiseLinear,
    "saturation": Saturation,
    "dead_zone": DeadZone,
}
MAX_COEFFICIENTS = 100
# The table of a curve grows with the square of its knots.
MAX_KNOTS = 1000


def write_blocks(chain: Chain, theta: Array) -> list[dict[str, Any]]:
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
    return blocks


def _write_curve(curve: Static) -> dict[str, Any]:
    kind = next(name for name, own in _CURVES.items() if isinstance(curve, own))
    values = curve.theta.tolist()
    if isinstance(curve, Polynomial):
        digits = {} if curve._digits == Polynomial._digits else {"digits": curve._digits}
        return {"kind": kind, "coefficients": values, "center": curve.center, **digits}
    if isinstance(curve, Interpolant):
        return {"kind": kind, "knots": curve.knots.tolist(), "values": values}
    return {"kind": kind, **dict(zip(("lower", "upper", "level"), values, strict=False))}


def read_blocks(node: Node, family: str, width: int, allowance: Allowance) -> tuple[Chain, Array]:
    blocks: list[Block] = []
    kinds, values, channels = LAYOUTS[family], [], width
    for kind, own in zip(kinds, node.entries(len(kinds), len(kinds)), strict=True):
        if own["kind"].choice([kind]) == "static":
            listed = own["curves"].entries(channels, channels)
            curves = tuple(_read_curve(curve, allowance) for curve in listed)
            blocks.append(Statics(curves))
            values += [curve.theta for curve in curves]
        else:
            delay, block, theta = _read_filter(own, channels)
            blocks, values, channels = [*blocks, delay, block], [*values, theta], 1
    return Chain(tuple(blocks), width), np.concatenate(values)


def _read_curve(node: Node, allowance: Allowance) -> Static:
    kind = _CURVES[node["kind"].choice(_CURVES)]
    if kind is Polynomial:
        coefficients = node["coefficients"].numbers(1, MAX_COEFFICIENTS)
        polynomial = Polynomial(coefficients, center=node["center"].number())
        if digits := node.optional("digits"):
            polynomial._digits = digits.integer(1, 17)
        return polynomial
    if issubclass(kind, Interpolant):
        knots = node["knots"].numbers(2, MAX_KNOTS)
        allowance.spend(len(knots), "knots")
        return kind(knots, node["values"].numbers(len(knots), len(knots)))
    # Not through the constructor, as a search may have left the limits crossed.
    blank = kind()
    return blank._with(np.array([node[name].number() for name in blank.parameters]))


def _read_filter(node: Node, width: int) -> tuple[Delay, Filter, Array]:
    delays = [own.integer(0, MAX_LAG) for own in node["delays"].entries(width, width)]
    a, rows = node["a"].numbers(1, MAX_LAG + 1), node["b"].entries(width, width)
    if a[0] != 1.0:
        node["a"].fail("a list that starts with 1")
    nb = len(rows[0].entries(1, MAX_LAG + 1))
    block, b = Filter(len(a) - 1, nb, width), np.array([row.numbers(nb, nb) for row in rows])
    theta = block.join(a[1:], b, node["offset"].number(), node["bias"].number())
    return Delay(tuple(delays)), block, theta
