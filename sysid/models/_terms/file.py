"""Difference equations in a model file.

``NARMAX``, ``Volterra`` and ``Volterra2`` have ``equations``: for each output, an object that maps
terms to coefficients. Terms call the signals u, y and e, or u1, u2 and so on. A term that is more
than a product of signals needs every offset to be 0 and every scale 1. The factors of a Volterra
term are ordered by input and then by lag.
"""

from functools import partial
from typing import Any

import numpy as np

from sysid.models._base.context import default_names
from sysid.models._base.model import BaseModel
from sysid.models._base.structure import MAX_TERMS
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node
from sysid.models._terms.laguerre import Laguerre
from sysid.models._terms.laguerre_file import read_laguerre, write_laguerre
from sysid.models._terms.narmax import NARMAX, TermModel, parse_entries
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.terms import (
    Term,
    count_products,
    format_term,
    is_monomial,
    ordered,
    signal_names,
)
from sysid.models._terms.volterra import Volterra, Volterra2


def _write(model: TermModel) -> dict[str, Any]:
    """Return the model's terms. Signals get default names, as a column's name may not parse."""
    recursion, theta = model.structure, model.theta
    if isinstance(recursion, Laguerre):
        return {"laguerre": write_laguerre(recursion, theta)}
    names = signal_names(default_names("u", recursion.width), default_names("y", recursion.outputs))
    equations: list[dict[str, float]] = [{} for _ in range(recursion.outputs)]
    for (output, term), value in zip(recursion.entries, theta.tolist(), strict=True):
        equations[output][format_term(term, names)] = value
    return {"equations": equations}


def _read(family: type[TermModel], body: Node, source: Source) -> BaseModel:
    if family is not NARMAX and (node := body.optional("laguerre")):
        series, theta = read_laguerre(node, source.n_inputs)
        _check_terms(node, family, [term for _, term in series.entries], source)
        return source.model(family, series, theta)
    node, scaling, allowance = body["equations"], source.scaling, source.allowance
    m, q = source.n_inputs, source.n_outputs
    equations = [entry.members(0, MAX_TERMS) for entry in node.entries(q, q)]
    text = "".join(term for equation in equations for term in equation)
    operators = sum(map(text.count, "+-*/^(")) - text.count("[k-")
    allowance.spend(operators, "operators in its terms")
    theta = np.array([value.number() for equation in equations for value in equation.values()])
    entries = parse_entries(equations, default_names("u", m), default_names("y", q))
    recursion, terms = Recursion(entries, m, q), [term for _, term in entries]
    if not (scaling.is_identity or all(map(is_monomial, terms))):
        raise ValueError("Terms with functions need every offset to be 0 and every scale 1.")
    products = all(is_monomial(term) and term == ordered(term) for term in terms)
    if family is not NARMAX and not (products and recursion.linear and recursion.used):
        node.fail("products of inputs, each in the order of input and then lag")
    _check_terms(node, family, terms, source)
    past = (recursion.max_lag + 1) * recursion.program.width
    allowance.spend(past, "past values for its lags and terms")
    return source.model(family, recursion, theta)


def _check_terms(node: Node, family: type[TermModel], terms: list[Term], source: Source) -> None:
    if family is Volterra2 and max(map(len, terms)) != 2:
        node.fail("of second order")
    if source.scaling.is_centred:
        products = count_products(terms)
        source.allowance.spend(products, "products once its centred terms are multiplied out")


FORMATS["Volterra2"] = FileFormat(Volterra2, _write, partial(_read, Volterra2), one_output=True)
FORMATS["Volterra"] = FileFormat(Volterra, _write, partial(_read, Volterra), one_output=True)
FORMATS["NARMAX"] = FileFormat(NARMAX, _write, partial(_read, NARMAX))
