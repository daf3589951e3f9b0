"""A difference equation in C. The state holds the past of each signal, newest first."""

from collections.abc import Iterator
from itertools import groupby

from sysid._core.typing import Array
from sysid.models._export.c_source import C_WRITERS, settling
from sysid.models._export.c_text import Lines, advance_and_hold, function, literal
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.terms import INPUT, OUTPUT, Factor, Variable


def _functions(recursion: Recursion, theta: Array, y_mean: Array, prefix: str) -> Lines:
    """Define ``advance`` and ``hold``."""
    places = {variable: f"x[{index}]" for index, variable in enumerate(recursion.memory)}
    advance = [f"y[{i}] = 0.0;" for i in range(recursion.outputs)]
    for (output, term), value in zip(recursion.entries, theta, strict=True):
        factors = [literal(value), *(_expression(factor, places, prefix) for factor in term)]
        advance.append(f"y[{output}] += {' * '.join(factors)};")
    hold = []
    for kind, c, first, last in _delay_lines(recursion):
        now = f"u[{c}]" if kind == INPUT else f"y[{c}]" if kind == OUTPUT else "0.0"
        if last > first:
            advance.append(f"for (int i = {last}; i > {first}; --i) x[i] = x[i - 1];")
        advance.append(f"x[{first}] = {now};")
        level = literal(y_mean[c]) if kind == OUTPUT else now
        hold.append(f"for (int i = {first}; i <= {last}; ++i) x[i] = {level};")
    hold += settling(recursion, prefix) if len(recursion.hidden) else ["return 1;"]
    sign = function(
        f"static double {prefix}_sign(double v)", ["return v > 0.0 ? 1.0 : v < 0.0 ? -1.0 : v;"]
    )
    return [
        *(sign if any(f"{prefix}_sign(" in line for line in advance) else []),
        *advance_and_hold(prefix, advance, hold),
    ]


def _delay_lines(recursion: Recursion) -> Iterator[tuple[int, int, int, int]]:
    """Yield the kind and channel of each signal, with its first and last state."""
    for (kind, channel), states in groupby(enumerate(recursion.memory), lambda own: own[1][:2]):
        indices = [index for index, _ in states]
        yield kind, channel, indices[0], indices[-1]


def _expression(factor: Factor, places: dict[Variable, str], prefix: str) -> str:
    if isinstance(factor, Variable):
        return places[factor] if factor.lag else f"u[{factor.channel}]"
    operands = [_expression(operand, places, prefix) for operand in factor.operands]
    if factor.name == "const":
        return literal(factor.value)
    if factor.name == "^":
        return f"pow({operands[0]}, {literal(factor.value)})"
    if factor.name == "neg":
        return f"(-{operands[0]})"
    if len(operands) == 2:
        return f"({operands[0]} {factor.name} {operands[1]})"
    name = {"abs": "fabs", "sign": f"{prefix}_sign"}.get(factor.name, factor.name)
    return f"{name}({operands[0]})"


C_WRITERS[Recursion] = _functions
