"""Inequality constraints in the forms that ``minimize`` takes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from sysid._core.typing import Array


@dataclass(frozen=True)
class Constraint:
    """``lower <= function(x) <= upper``; a vectorized function takes all points at once."""

    function: Callable[[Array], ArrayLike]
    lower: ArrayLike
    upper: ArrayLike
    vectorized: bool

    def violations(self, points: Array) -> Array:
        """Return by how much each point misses the limits, in sum; NaN misses by infinity."""
        points = points.copy()
        raw = self.function(points) if self.vectorized else [self.function(x) for x in points]
        values = np.asarray(raw)
        if values.dtype.kind not in "fiu":
            raise TypeError(
                "A constraint must return numbers, such as g(x) for g(x) <= 0, "
                f"not values of type {values.dtype}."
            )
        if values.shape[:1] != (len(points),):
            raise ValueError(
                f"A vectorized constraint must return one row for each of the {len(points)} "
                f"points, not shape {values.shape}."
            )
        values = values.reshape(len(points), -1).astype(np.float64)
        nearest = np.clip(values, np.asarray(self.lower), np.asarray(self.upper))
        misses = np.subtract(values, nearest, out=np.zeros_like(values), where=values != nearest)
        totals: Array = np.abs(misses).sum(axis=1)
        return np.where(np.isnan(totals), np.inf, totals)


def as_constraints(given: Any, vectorized: bool) -> list[Constraint]:
    """Read one constraint or a sequence of them."""
    several = isinstance(given, Iterable) and not isinstance(given, Mapping | str)
    items = given if several else [] if given is None else [given]
    constraints = [_as_constraint(item, vectorized) for item in items]
    if any(np.equal(each.lower, each.upper).any() for each in constraints):
        raise ValueError(
            "Equality constraints are not supported: a search never meets one exactly. "
            "Eliminate a variable, or allow a tolerance as in abs(h(x)) - 1e-3 <= 0."
        )
    return constraints


def _as_constraint(given: Any, vectorized: bool) -> Constraint:
    if callable(given):
        return Constraint(given, -np.inf, 0.0, vectorized)
    if isinstance(given, NonlinearConstraint):
        return Constraint(given.fun, given.lb, given.ub, vectorized)
    if isinstance(given, LinearConstraint):
        return Constraint(lambda points: points @ given.A.T, given.lb, given.ub, True)
    if isinstance(given, Bounds):
        return Constraint(np.asarray, given.lb, given.ub, True)
    if isinstance(given, Mapping) and given.get("type") in ("eq", "ineq") and "fun" in given:
        upper = np.inf if given["type"] == "ineq" else 0.0
        return Constraint(lambda x: given["fun"](x, *given.get("args", ())), 0.0, upper, vectorized)
    raise TypeError(
        "A constraint must be a function g with g(x) <= 0, or SciPy's NonlinearConstraint, "
        f"LinearConstraint or dictionary, not {given!r}."
    )
