"""The types of solver settings. Each carries its own check, so a solver only annotates."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, Union, get_args, get_origin

import numpy as np


class Requirement(NamedTuple):
    """What a value has to be, in words and as a test."""

    text: str
    holds: Callable[[Any], bool]

    def check(self, name: str, value: object) -> None:
        """Raise a ``ValueError`` that names the setting unless ``value`` qualifies."""
        if not self.holds(value):
            raise ValueError(f"{name} must be {self.text}, not {value!r}.")


def at_least(least: int) -> Requirement:
    """Require a whole number."""
    return Requirement(
        f"an integer of at least {least}",
        lambda value: _is_a(Integral, value) and value >= least,
    )


def _number(text: str, holds: Callable[[float], bool]) -> Requirement:
    return Requirement(text, lambda value: _is_a(Real, value) and holds(value))


def _is_a(kind: type, value: object) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


Count: TypeAlias = Annotated[int, at_least(1)]
Size: TypeAlias = Annotated[int, at_least(2)]
Rate: TypeAlias = Annotated[float, _number("a number from 0 to 1", lambda x: 0 <= x <= 1)]
Positive: TypeAlias = Annotated[float, _number("a positive number", lambda x: 0 < x < math.inf)]
Weight: TypeAlias = Annotated[float, _number("a number of at least 0", lambda x: 0 <= x < math.inf)]


def requirement(annotation: object) -> Requirement:
    """Read the requirement off a setting's annotation; an unknown one accepts anything."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated and isinstance(arguments[-1], Requirement):
        return arguments[-1]
    if origin in (Union, UnionType):
        options = [requirement(argument) for argument in arguments]
        text = " or ".join(option.text for option in options)
        return Requirement(text, lambda value: any(option.holds(value) for option in options))
    if origin is Literal:
        return Requirement(" or ".join(map(repr, arguments)), lambda value: value in arguments)
    if annotation is NoneType:
        return Requirement("None", lambda value: value is None)
    if annotation is bool:
        return Requirement("True or False", lambda value: isinstance(value, bool | np.bool_))
    return Requirement("anything", lambda value: True)
