"""The step of a chain of blocks, for export."""

from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.composite import spans
from sysid.models._blocks.block import Delay
from sysid.models._blocks.chain import Chain, Statics
from sysid.models._blocks.curves import Piecewise
from sysid.models._blocks.filter import INTEGRATOR_REMAINDER, Filter
from sysid.models._blocks.limits import DeadZone, Limited
from sysid.models._blocks.static import Static
from sysid.models._export.step.description import DESCRIBERS, Hold, Step
from sysid.models._export.step.expression import clipped, where
from sysid.models._export.step.routine import Routine, Span, Verbatim, weighted_sum


def _describe(chain: Chain, theta: Array, step: Step) -> None:
    advance, hold = step.advance, step.hold
    moving, held = list(advance.u), list(hold.u)
    for index, (block, p, s) in enumerate(chain.layout):
        if isinstance(block, Delay):
            for c, line in enumerate(spans(block.samples)):
                moving[c] = advance.delayed(advance.x[s][line], moving[c])
                hold.x[s][line] = held[c]
        elif isinstance(block, Filter):
            level = 0.0 if block.is_slow(theta[p]) else None
            level = step.setting.y_mean[0] if index + 1 == len(chain.blocks) else level
            moving = [_filtered(advance, block, theta[p], advance.x[s], moving)]
            held = [_held(hold, block, theta[p], hold.x[s], held, level)]
        else:
            assert isinstance(block, Statics)
            for c, static in enumerate(block.split(theta[p])):
                curve = _curve(static, f"{step.setting.name}_block{index}_curve{c}")
                moving[c], held[c] = (
                    advance.let("v", curve(moving[c])),
                    hold.let("v", curve(held[c])),
                )
    advance.y[0] = moving[0]
    hold.give(chain.settles(theta))


def _filtered(code: Routine, block: Filter, theta: Array, x: Span, inputs: list[Any]) -> Any:
    (_, b), (offset, bias), n = block.padded(theta), theta[block.levels], len(x)
    code.note("A filter, in transposed direct form II.")
    out = code.let("out", weighted_sum(b[:, 0], inputs) + bias + (x[0] if n else 0.0))
    gains = _Gains(code, block, theta, inputs, out)
    for i in code.loop(n - 1):
        x[i] = x[i + 1] + gains.at(i)
    if n:
        x[-1] = gains.at(n - 1)
    return out + offset


def _held(
    code: Hold, block: Filter, theta: Array, x: Span, inputs: list[Any], level: float | None
) -> Any:
    """Write the code that sets a filter's state for constant inputs, and return its output.

    It is the steady state, unless ``code.steady`` is false and an output ``level`` is given.
    """
    (a, b), (offset, bias), n = block.padded(theta), theta[block.levels], len(x)
    drive = weighted_sum(b.sum(axis=1), inputs) + bias
    steady = 0.0 if abs(a.sum()) < INTEGRATOR_REMAINDER else drive / a.sum()
    out = code.let("out", steady if level is None else where(code.steady, steady, level - offset))
    gains = _Gains(code, block, theta, inputs, out)
    if n:
        x[-1] = gains.at(n - 1)
    for i in code.loop(n - 2, -1, -1):
        x[i] = x[i + 1] + gains.at(i)
    return out + offset


class _Gains:
    """What a filter's inputs and its output add to each state."""

    def __init__(
        self, code: Routine, block: Filter, theta: Array, inputs: list[Any], out: Any
    ) -> None:
        a, b = block.padded(theta)
        self._fed = [
            (code.table("b", row[1:]), value) for row, value in zip(b, inputs, strict=True)
        ]
        self._a, self._out = code.table("a", a[1:]), out

    def at(self, state: Any) -> Any:
        return sum(b[state] * value for b, value in self._fed) - self._a[state] * self._out


def _curve(curve: Static, name: str) -> Routine:
    code = Routine(name, "real")
    v = code.takes("v")
    if hasattr(curve, "c_expression"):
        code.add(Verbatim([f"return {curve.c_expression()};"], type(curve).__name__))
    elif not type(curve).evaluate.__module__.startswith("sysid."):
        raise TypeError(f"The curve {type(curve).__name__} has no C writer: give it c_expression.")
    elif isinstance(curve, Limited):
        inside = clipped(v, curve.lower, curve.upper)
        code.give(v - inside + curve.level if isinstance(curve, DeadZone) else inside)
    else:
        assert isinstance(curve, Piecewise)
        code.give(_piecewise(code, curve, v))
    return code


def _piecewise(code: Routine, curve: Piecewise, v: Any) -> Any:
    breaks = code.table("breaks", curve.pieces.breaks)
    powers = code.table("powers", np.asarray(curve.pieces.basis @ curve.theta))
    piece = code.let("piece", 0)
    for i in code.loop(len(breaks)):
        with code.when(v >= breaks[i]):
            code.assign(piece, i + 1)
    distance = code.let("distance", v - code.table("origins", curve.pieces.origins)[piece])
    value = code.let("value", powers[piece][-1])
    for i in code.loop(len(powers[piece]) - 2, -1, -1):
        code.assign(value, value * distance + powers[piece][i])
    return value


DESCRIBERS[Chain] = _describe
