"""JSON that cannot be trusted: each value is checked as it is taken, and errors say where."""

import json
import math
import reprlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from sysid._core.typing import Array


@dataclass(frozen=True)
class Node:
    """A value with its place in the document."""

    value: Any
    place: str = ""

    def fail(self, wanted: str) -> NoReturn:
        found = reprlib.repr(self.value)
        raise ValueError(f"{self.place or 'The file'} must be {wanted}, not {found}.")

    def __getitem__(self, key: str) -> "Node":
        if not isinstance(self.value, dict):
            self.fail("an object")
        place = f"{self.place}.{key}" if self.place else key
        if key not in self.value:
            raise ValueError(f"{place} is missing.")
        return Node(self.value[key], place)

    def optional(self, key: str) -> "Node | None":
        """Return a member unless it is absent or null."""
        return None if isinstance(self.value, dict) and self.value.get(key) is None else self[key]

    def members(self, least: int, most: int) -> dict[str, "Node"]:
        if not isinstance(self.value, dict) or not least <= len(self.value) <= most:
            self.fail(f"an object with {least} to {most} members")
        return {
            key: Node(value, f"{self.place}[{reprlib.repr(key)}]")
            for key, value in self.value.items()
        }

    def entries(self, least: int, most: int) -> list["Node"]:
        if not isinstance(self.value, list) or not least <= len(self.value) <= most:
            self.fail(f"a list of length {least}" + (f" to {most}" if most > least else ""))
        return [Node(value, f"{self.place}[{i}]") for i, value in enumerate(self.value)]

    def number(self, *, positive: bool = False) -> float:
        try:
            number = float(self.value) if type(self.value) in (int, float) else math.nan
        except OverflowError:
            number = math.nan
        if not math.isfinite(number) or (positive and number <= 0):
            self.fail("a positive number" if positive else "a finite number")
        return number

    def numbers(self, least: int, most: int) -> Array:
        return np.array([entry.number() for entry in self.entries(least, most)])

    def matrix(self, rows: int, columns: int) -> Array:
        values = [row.numbers(columns, columns) for row in self.entries(rows, rows)]
        return np.reshape(values, (rows, columns))

    def integer(self, least: int, most: int) -> int:
        if type(self.value) is not int or not least <= self.value <= most:
            self.fail(f"a whole number from {least} to {most}")
        return self.value

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            self.fail("true or false")
        return self.value

    def text(self, most: int) -> str:
        if not isinstance(self.value, str) or len(self.value) > most:
            self.fail(f"text of at most {most} characters")
        return self.value

    def choice(self, options: Collection[str]) -> str:
        if not isinstance(self.value, str) or self.value not in options:
            self.fail(" or ".join(map(repr, options)))
        return self.value


def parse_json(data: bytes) -> Node:
    try:
        return Node(json.loads(data, object_pairs_hook=_without_repeats))
    except RecursionError:
        raise ValueError("It is nested too deeply to be a model file.") from None
    except ValueError as error:
        raise ValueError(f"It is damaged, or not JSON: {error}.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {reprlib.repr(key)} appears twice")
        members[key] = value
    return members


def write_json(value: Any, indent: str = "") -> str:
    """Lay out JSON with one member per line, but a list of numbers on one."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        rows, ends = (
            [f"{write_json(key)}: {write_json(own, inner)}" for key, own in value.items()],
            "{}",
        )
    elif isinstance(value, list) and any(isinstance(own, dict | list) for own in value):
        rows, ends = [write_json(own, inner) for own in value], "[]"
    else:
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(rows) + f"\n{indent}{ends[1]}"
