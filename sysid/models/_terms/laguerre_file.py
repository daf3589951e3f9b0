"""A Laguerre series in a model file.

In place of ``equations`` it has ``laguerre``, with ``poles`` (one per input), ``delay``,
``n_functions``, ``terms`` and ``coefficients``. A term lists its factors. Function j of input i has
the number ``i*n_functions+j``.
"""

from typing import Any

from sysid._core.typing import Array
from sysid.models._base.structure import MAX_LAG, MAX_TERMS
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
        tuple(
            sorted(
                factor.integer(0, n * n_inputs - 1) for factor in term.entries(0, _HIGHEST_ORDER)
            )
        )
        for term in node["terms"].entries(1, MAX_TERMS)
    ]
    if len(set(terms)) < len(terms) or not any(terms):
        node["terms"].fail("different products, of which one has a factor")
    entries = (
        Entry(0, tuple(Variable(INPUT, *divmod(factor, n)) for factor in term)) for term in terms
    )
    structure = Laguerre(tuple(entries), tuple(poles.tolist()), node["delay"].integer(0, MAX_LAG))
    return structure, node["coefficients"].numbers(len(terms), len(terms))
