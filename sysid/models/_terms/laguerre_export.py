"""A Laguerre series in a model file and in C."""

from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.structure import MAX_LAG, MAX_TERMS
from sysid.models._export.c_source import C_WRITERS
from sysid.models._export.c_text import Lines, advance_and_hold, literal, table
from sysid.models._export.json import Node
from sysid.models._terms.laguerre import MAX_FUNCTIONS, MAX_POLE, Laguerre
from sysid.models._terms.terms import INPUT, Entry, Variable, variables

_HIGHEST_ORDER = 20


def write_laguerre(structure: Laguerre, theta: Array) -> dict[str, Any]:
    n = structure.n_functions
    terms = [[n * v.channel + v.lag for v in variables(term)] for _, term in structure.entries]
    return {
        "poles": list(structure.poles),
        "delay": structure.delay,
        "n_functions": n,
        "terms": terms,
        "coefficients": theta.tolist(),
    }


def read_laguerre(node: Node, n_inputs: int) -> tuple[Laguerre, Array]:
    poles, n = (
        node["poles"].numbers(n_inputs, n_inputs),
        node["n_functions"].integer(1, MAX_FUNCTIONS),
    )
    if not ((poles >= 0) & (poles <= MAX_POLE)).all():
        node["poles"].fail(f"numbers from 0 to {MAX_POLE}")
    terms = [
        tuple(sorted(own.integer(0, n * n_inputs - 1) for own in term.entries(0, _HIGHEST_ORDER)))
        for term in node["terms"].entries(1, MAX_TERMS)
    ]
    if len(set(terms)) < len(terms) or not any(terms):
        node["terms"].fail("different products, of which one has a factor")
    entries = (Entry(0, tuple(Variable(INPUT, *divmod(own, n)) for own in term)) for term in terms)
    structure = Laguerre(tuple(entries), tuple(poles.tolist()), node["delay"].integer(0, MAX_LAG))
    return structure, node["coefficients"].numbers(len(terms), len(terms))


def _functions(structure: Laguerre, theta: Array, y_mean: Array, prefix: str) -> Lines:
    m, n, delay = structure.n_inputs, structure.n_functions, structure.delay
    advance = ["/* The functions of each input: that input, and its filters. */"]
    advance.append(f"double f[{m * n}];")
    for i, pole in enumerate(structure.poles):
        own, line = f"{n * i} + j", len(structure.hidden) + delay * i
        advance.append(f"f[{n * i}] = {f'x[{line}]' if delay else f'u[{i}]'};")
        if delay:
            advance += [
                f"for (int j = {line}; j < {line + delay - 1}; ++j) x[j] = x[j + 1];",
                f"x[{line + delay - 1}] = u[{i}];",
            ]
        advance += [
            f"for (int j = 1; j < {n}; ++j) {{",
            f"    double *filter = x + {(n - 1) * i} + j - 1;",
            f"    double before = j > 1 ? filter[-1] : f[{n * i}];",
            f"    f[{own}] = *filter;",
            f"    *filter = f[{own} - 1] + {literal(pole)} * (f[{own}] - before);",
            "}",
        ]
    advance.append("y[0] = 0.0;")
    for (_, term), value in zip(structure.polynomial.entries, theta, strict=True):
        factors = [literal(value), *(f"f[{v.channel}]" for v in variables(term))]
        advance.append(f"y[0] += {' * '.join(factors)};")
    hold = [
        *table("inputs", np.asarray(structure.channels), "int"),
        f"for (int i = 0; i < {structure.n_states}; ++i) x[i] = u[inputs[i]];",
        "return 1;",
    ]
    return advance_and_hold(prefix, advance, hold)


C_WRITERS[Laguerre] = _functions
