"""A chain of blocks in C. The signal between the blocks lies in the array ``v``."""

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.structure import spans
from sysid.models._blocks.block import Block, Delay
from sysid.models._blocks.chain import Chain, Statics
from sysid.models._blocks.curves import Piecewise
from sysid.models._blocks.filter import INTEGRATOR, Filter
from sysid.models._blocks.limits import DeadZone, Limited
from sysid.models._blocks.static import Static
from sysid.models._export.c_source import C_WRITERS
from sysid.models._export.c_text import Lines, advance_and_hold, function, indented, literal, table


def _functions(chain: Chain, theta: Array, y_mean: Array, prefix: str) -> Lines:
    """Define ``advance`` and ``hold``, after the tables and curves that they use."""
    definitions: Lines = []
    load = [f"double v[{chain.width}];", *(f"v[{c}] = u[{c}];" for c in range(chain.width))]
    advance, hold = list(load), list(load)
    for index, (block, p, s) in enumerate(chain.layout):
        inner = 0.0 if isinstance(block, Filter) and block.is_slow(theta[p]) else None
        level = y_mean[0] if index + 1 == len(chain.blocks) else inner
        own, running, holding = _block(block, theta[p], s.start, level, f"{prefix}_block{index}")
        definitions, advance, hold = definitions + own, advance + running, hold + holding
    found = "return 1;" if chain.settles(theta) else "return 0; /* it is not stable */"
    ends = [*advance, "y[0] = v[0];"], [*hold, "(void)v;", found]
    return definitions + advance_and_hold(prefix, *ends)


def _block(
    block: Block, theta: Array, first: int, level: float | None, name: str
) -> tuple[Lines, Lines, Lines]:
    """Return definitions, the statements of one sample, and those that hold an input."""
    if isinstance(block, Delay):
        return [], *_delay(block, first)
    if isinstance(block, Filter):
        return _filter(block, theta, first, level, name)
    assert isinstance(block, Statics)
    definitions, calls = [], []
    for c, curve in enumerate(block.split(theta)):
        definitions += function(f"static double {name}_curve{c}(double v)", _curve(curve))
        calls.append(f"v[{c}] = {name}_curve{c}(v[{c}]);")
    return definitions, calls, calls


def _delay(block: Delay, first: int) -> tuple[Lines, Lines]:
    advance, hold = [], []
    for c, place in enumerate(spans(block.samples)):
        start, last = first + place.start, first + place.stop - 1
        if last >= start:
            shift = [f"for (int i = {start}; i < {last}; ++i) x[i] = x[i + 1];"] * (last > start)
            body = [f"const double oldest = x[{start}];", *shift, f"x[{last}] = v[{c}];"]
            advance += ["{ /* dead time */", *indented([*body, f"v[{c}] = oldest;"]), "}"]
            hold.append(f"for (int i = {start}; i <= {last}; ++i) x[i] = v[{c}];")
    return advance, hold


def _filter(
    block: Filter, theta: Array, first: int, level: float | None, name: str
) -> tuple[Lines, Lines, Lines]:
    (a, b), (offset, bias), n = block.padded(theta), theta[block.levels], block.n_states
    channels = range(block.width)
    tables = table(f"{name}_a", a) if n else []
    tables += [line for c in channels for line in table(f"{name}_b{c}", b[c])]

    def drive(lag: str) -> str:
        return " + ".join(f"{name}_b{c}[{lag}] * v[{c}]" for c in channels)

    def scope(out: str, loop: str, neighbour: str) -> Lines:
        update = f"x[{first} + i - 1] = {neighbour} + {drive('i')} - {name}_a[i] * out;"
        body = [f"const double out = {out};", *([loop, f"    {update}"] if n else [])]
        body.append(f"v[0] = out + {literal(offset)};")
        return ["{ /* filter, in transposed direct form II */", *indented(body), "}"]

    gains = " + ".join(f"{literal(b[c].sum())} * v[{c}]" for c in channels)
    a_sum = np.inf if abs(a.sum()) < INTEGRATOR else a.sum()
    held = f"({gains} + {literal(bias)}) / {literal(a_sum)}"
    if level is not None:
        held = f"steady ? {held} : {literal(level - offset)}"
    now = f"{literal(bias)} + {drive('0')}" + (f" + x[{first}]" if n else "")
    carry = f"(i < {n} ? x[{first} + i] : 0.0)"
    advance = scope(now, f"for (int i = 1; i <= {n}; ++i)", carry)
    return [*tables, ""], advance, scope(held, f"for (int i = {n}; i >= 1; --i)", carry)


def _curve(curve: Static) -> Lines:
    if hasattr(curve, "c_expression"):  # a user's own curve
        return [f"return {curve.c_expression()};"]
    if not type(curve).evaluate.__module__.startswith("sysid."):
        raise TypeError(f"The curve {type(curve).__name__} has no C writer: give it c_expression.")
    if isinstance(curve, Limited):
        lower, upper = literal(curve.lower), literal(curve.upper)
        clipped = f"v < {lower} ? {lower} : v > {upper} ? {upper} : v"
        if isinstance(curve, DeadZone):
            return [f"return v - ({clipped}) + {literal(curve.level)};"]
        return [f"return {clipped};"]
    assert isinstance(curve, Piecewise)
    breaks, origins, basis = curve.pieces
    size, search = basis.shape[1], []
    if len(breaks):
        search = table("breaks", breaks)
        search.append(f"while (piece < {len(breaks)} && v >= breaks[piece]) ++piece;")
    return [
        *table("origins", origins),
        *table("powers", basis @ curve.theta),
        "int piece = 0;",
        *search,
        f"double value = powers[{size} * piece + {size - 1}];",
        f"for (int i = {size - 2}; i >= 0; --i)",
        f"    value = value * (v - origins[piece]) + powers[{size} * piece + i];",
        "return value;",
    ]


C_WRITERS[Chain] = _functions
