"""The user's bounds, which refer to the parameters as the user reads them."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np

from sysid._core.typing import Array
from sysid.models._model import Model

Interval: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = Interval | Mapping[str, Interval] | None


def interval(given: Any, name: str) -> tuple[float, float]:
    """Check a pair; None leaves a side open."""
    try:
        lower, upper = given
        pair = float(-np.inf if lower is None else lower), float(np.inf if upper is None else upper)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (lower, upper), not {given!r}.") from None
    if not (pair[0] <= pair[1] and pair[0] < np.inf and pair[1] > -np.inf):
        raise ValueError(f"{name} must have lower <= upper, not {given!r}.")
    return pair


def check_bounds(bounds: Bounds) -> None:
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            interval(pair, f"bounds[{name!r}]")
    elif bounds is not None:
        interval(bounds, "bounds")


def for_output(bounds: Bounds, name: str, outputs: tuple[str, ...]) -> Bounds:
    """Return the bounds of one output's model: those with its prefix, and those with none."""
    if not isinstance(bounds, Mapping):
        return bounds
    prefixes = tuple(f"{output}: " for output in outputs)
    return {
        key.removeprefix(f"{name}: "): pair
        for key, pair in bounds.items()
        if key.startswith(f"{name}: ") or not key.startswith(prefixes)
    }


def limits(bounds: Bounds, model: Model) -> tuple[Array, Array]:
    """Return the lowest and highest value of each entry of a model in the user's units."""
    names = model._names()
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if not isinstance(bounds, Mapping):
        lower[:], upper[:] = interval(bounds, "bounds")
        return lower, upper
    for given, pair in bounds.items():
        if (name := given if given in names else model._canonical(str(given))) not in names:
            known = [name for name in names if name]
            near = get_close_matches(name, known, 8, 0.0)
            raise ValueError(
                f"bounds names {given!r}, which is no parameter of this model. The nearest are "
                f"{', '.join(near)}. Fix the structure if the bounds depend on it."
            )
        lower[names.index(name)], upper[names.index(name)] = interval(pair, name)
    return lower, upper
