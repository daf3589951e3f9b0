"""The candidate terms among which a NARMAX structure is chosen."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

from sysid.estimators._arguments import is_auto, whole
from sysid.estimators._dead_time import dead_times
from sysid.estimators._task import Task
from sysid.models._parser import MAX_DEGREE
from sysid.models._terms import (
    INPUT,
    MAX_LAG,
    MAX_TERMS,
    NOISE,
    OUTPUT,
    Term,
    Variable,
    count_monomials,
)

#: The lags of each channel.
Lags: TypeAlias = list[Sequence[int]]

# Past outputs, input lags and degree of what "auto" tries. Long lags and high degrees together
# would make too many terms, so the search combines what each of these finds.
_LADDER = ((2, 3, 2), (2, 3, 4), (4, 5, 3), (6, 13, 2), (10, 24, 1), (5, 6, 3))
_HIGHEST_POWER = 5


class TermSpec(NamedTuple):
    """What the user fixed; None is for the search to choose."""

    y_lags: Lags | None
    u_lags: Lags | None
    e_lags: Lags
    degree: int | None
    n_terms: int | None


def read_lags(value: Any, name: str, channels: int, first: int) -> Lags | None:
    """Read the highest lag, a list of lags, or a list of such lists: one a channel."""
    if is_auto(value):
        return None
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return [range(first, whole(value, name, 0, MAX_LAG, "'auto', a list or ") + 1)] * channels
    if all(isinstance(lag, Integral) or not hasattr(lag, "__len__") for lag in value):
        return [
            sorted({whole(lag, f"A lag in {name}", first, MAX_LAG) for lag in value})
        ] * channels
    if len(value) != channels or any(isinstance(own, str) for own in value):
        raise ValueError(
            f"{name} must hold one list of lags for each of {channels} channel(s), not {value!r}."
        )
    return [(read_lags(own, name, 1, first) or [()])[0] for own in value]


def read_degree(value: Any) -> int | None:
    return None if is_auto(value) else whole(value, "degree", 1, MAX_DEGREE, "'auto' or ")


def _variables(kind: int, lags: Lags) -> list[Variable]:
    return [Variable(kind, channel, lag) for channel, own in enumerate(lags) for lag in own]


def require_within_limit(spec: TermSpec, task: Task) -> None:
    """Refuse too many candidates before anything is built."""
    smallest = (
        spec.y_lags or [[1]] * task.n_outputs,
        spec.u_lags or [[0]] * task.n_inputs,
        spec.e_lags,
    )
    count = task.n_outputs * count_monomials(
        sum(len(own) for lags in smallest for own in lags), spec.degree or 1
    )
    if count > MAX_TERMS:
        raise ValueError(
            f"These lags and this degree give {count} candidate terms; the limit is {MAX_TERMS}. "
            "Lower the degree, list the lags that matter, or leave them at 'auto'."
        )


def dictionaries(spec: TermSpec, task: Task) -> Iterator[list[Term]]:
    """Yield ever richer lists of candidates, each of a size that the record can support."""
    m, q, seen = task.n_inputs, task.n_outputs, set()
    noise = _variables(NOISE, spec.e_lags)
    budget = (500 if task.n_samples > 5000 or q > 1 or m > 1 else 260) // q + 30 * len(noise)
    delays = [(0,) * m]
    if spec.u_lags is None and max(found := dead_times(task), default=0) > 1:
        delays.insert(0, tuple(max(delay - 1, 0) for delay in found))
    for rung, (ny, nu, degree) in enumerate(_LADDER[: None if task.n_samples > 5000 else -1]):
        for first in delays if rung in (0, 3) else delays[:1]:
            ny, nu = (min(n, max(task.typical_length // 10, 2)) for n in (ny, nu))
            for shrink in range(max(ny, nu)):
                y_lags = spec.y_lags or [range(1, max(ny - shrink // 2, 1) + 1)] * q
                u_lags = spec.u_lags or [range(d, d + max(nu - shrink, 1)) for d in first]
                signals = _variables(INPUT, u_lags) + _variables(OUTPUT, y_lags)
                count = count_monomials(len(signals + noise), spec.degree or degree)
                if count <= budget or nu - shrink <= 2:
                    break
            highest = spec.degree or degree
            while (
                spec.degree is None
                and highest > 1
                and count_monomials(len(signals + noise), highest) > 3 * budget
            ):
                highest -= 1
            if q * count_monomials(len(signals + noise), highest) > MAX_TERMS:
                signals = _variables(INPUT, spec.u_lags or [[d] for d in first]) + _variables(
                    OUTPUT, spec.y_lags or [[1]] * q
                )
            key = tuple(signals), highest
            if key not in seen:
                seen.add(key)
                powers = _HIGHEST_POWER if spec.degree is None and 1 < degree < 4 and nu < 7 else 0
                yield _monomials(signals + noise, highest, powers)


def _monomials(variables: list[Variable], degree: int, highest_power: int) -> list[Term]:
    """Return all products up to the degree, and higher powers of single inputs, which are few."""
    products = [t for n in range(degree + 1) for t in combinations_with_replacement(variables, n)]
    inputs = [variable for variable in variables if variable.kind == INPUT]
    return [*products, *((v,) * n for n in range(degree + 1, highest_power + 1) for v in inputs)]
