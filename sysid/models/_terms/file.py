"""Difference equations and grey-box settings in a model file."""

import math
from collections import Counter
from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.context import Context, Scaling, default_names
from sysid.models._export.allowance import Allowance
from sysid.models._export.json import Node
from sysid.models._grey_box.model import GreyBox, StateEquations
from sysid.models._grey_box.user_equations import Equation
from sysid.models._terms.narmax import parse_entries
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.terms import MAX_TERMS, format_term, is_monomial, ordered, signal_names

_MAX_GREY_BOX_SIZE = 1000
_MAX_SUBSTEPS = 100_000


def write_terms(recursion: Recursion, theta: Array) -> list[dict[str, float]]:
    """Name signals by position, so that no column's name has to pass for part of a term."""
    names = signal_names(default_names("u", recursion.width), default_names("y", recursion.outputs))
    equations: list[dict[str, float]] = [{} for _ in range(recursion.outputs)]
    for (output, term), value in zip(recursion.entries, theta.tolist(), strict=True):
        equations[output][format_term(term, names)] = value
    return equations


def read_terms(
    node: Node, family: str, scaling: Scaling, allowance: Allowance
) -> tuple[Recursion, Array]:
    m, q = len(scaling.u_scale), len(scaling.y_scale)
    equations = [own.members(0, MAX_TERMS) for own in node.entries(q, q)]
    text = "".join(term for own in equations for term in own)
    operators = sum(map(text.count, "+-*/^(")) - text.count("[k-")
    allowance.spend(operators, "operators in its terms")
    theta = np.array([value.number() for own in equations for value in own.values()])
    entries = parse_entries(equations, default_names("u", m), default_names("y", q))
    recursion, terms = Recursion(entries, m, q), [term for _, term in entries]
    if not (scaling.is_identity or all(map(is_monomial, terms))):
        raise ValueError("Terms with functions need every offset to be 0 and every scale 1.")
    if family != "NARMAX":
        _check_volterra(node, family, recursion)
    if scaling.is_centred:
        products = sum(math.prod(n + 1 for n in Counter(term).values()) for term in terms)
        allowance.spend(products, "products once its centred terms are multiplied out")
    past = (recursion.max_lag + 1) * recursion.program.width
    allowance.spend(past, "past values for its lags and terms")
    return recursion, theta


def _check_volterra(node: Node, family: str, recursion: Recursion) -> None:
    terms = [term for _, term in recursion.entries]
    products = all(is_monomial(term) and term == ordered(term) for term in terms)
    if not (products and recursion.linear and recursion.used):
        node.fail("products of inputs, each in the order of input and then lag")
    if family == "Volterra2" and max(map(len, terms)) != 2:
        node.fail("of second order")


def write_grey_box(equations: StateEquations, theta: Array) -> dict[str, Any]:
    functions = equations.update, equations.output
    return {
        "functions": [getattr(function, "__name__", "f") for function in functions],
        "parameters": dict(zip(equations.names, theta.tolist(), strict=True)),
        "state_guess": list(map(float, equations.nominal)),
        "substeps": int(equations.substeps),
    }


def read_grey_box(
    node: Node, context: Context, equations: tuple[Equation, Equation] | None
) -> tuple[StateEquations, Array]:
    listed = node["parameters"].members(1, _MAX_GREY_BOX_SIZE)
    parameters = {name: value.number() for name, value in listed.items()}
    guess = node["state_guess"].numbers(0, _MAX_GREY_BOX_SIZE)
    substeps = node["substeps"].integer(0, _MAX_SUBSTEPS)
    names = [own.text(1000) for own in node["functions"].entries(2, 2)]
    if not (isinstance(equations, tuple | list) and len(equations) == 2):
        raise ValueError(
            "It holds a grey-box model, and a file holds no code. Pass equations=(update, output) "
            f"in Python; the functions were named {names[0]!r} and {names[1]!r}."
        )
    try:
        model = GreyBox(
            *equations,
            parameters,
            len(guess),
            continuous=substeps > 0,
            substeps=substeps or 1,
            state_guess=guess,
            dt=context.dt,
            input_names=context.input_names,
            output_names=context.output_names,
        )
    except Exception as error:  # the caller's functions may raise anything
        raise ValueError(f"The equations do not fit it. {type(error).__name__}: {error}") from error
    return model.structure, model.theta
