"""A difference equation in C. The state holds the past of each signal, newest first."""

from collections.abc import Iterator
from itertools import groupby

from sysid._core.typing import Array
from sysid.models._base.structure import SETTLE_TOLERANCE, SETTLE_WINDOW
from sysid.models._export.c_source import C_WRITERS
from sysid.models._export.c_text import Lines, function, literal
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.terms import INPUT, OUTPUT, Factor, Variable

_SETTLE = """\
double y[{q}], size[{q}] = {{0.0}}, low[{q}] = {{0.0}}, high[{q}] = {{0.0}};
for (int window = 0; steady && window < {patience}; ++window) {{
    int flat = 1;
    for (int k = 0; k < {window}; ++k) {{
        {prefix}_advance(x, u, y);
        for (int i = 0; i < {q}; ++i) {{
            if (!isfinite(y[i])) return 0;
            low[i] = k ? fmin(low[i], y[i]) : y[i];
            high[i] = k ? fmax(high[i], y[i]) : y[i];
            size[i] = fmax(size[i], fabs(y[i]));
        }}
    }}
    for (int i = 0; i < {q}; ++i) flat = flat && high[i] - low[i] <= {tolerance} * size[i];
    if (flat) return 1;
}}
return 0;"""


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
    settle = _SETTLE.format(
        q=recursion.outputs,
        patience=recursion.patience,
        window=SETTLE_WINDOW,
        tolerance=SETTLE_TOLERANCE,
        prefix=prefix,
    )
    hold += settle.splitlines() if len(recursion.hidden) else ["return 1;"]
    sign = function(
        f"static double {prefix}_sign(double v)", ["return v > 0.0 ? 1.0 : v < 0.0 ? -1.0 : v;"]
    )
    return [
        *(sign if any(f"{prefix}_sign(" in line for line in advance) else []),
        *function(f"static void {prefix}_advance(double *x, const double *u, double *y)", advance),
        *function(f"static int {prefix}_hold(double *x, const double *u, int steady)", hold),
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
