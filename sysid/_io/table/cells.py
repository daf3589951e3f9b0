"""What one cell holds."""

import re
from collections.abc import Iterable
from enum import Enum, auto
from functools import lru_cache
from typing import TypeAlias

from sysid._io.table.stamp_patterns import match_stamp
from sysid._io.units import UNIT

Cell: TypeAlias = str | float

_MISSING = re.compile(
    r"[+-]?nan|nan\(\w*\)|n/?a|n\.a\.|nat|<na>|null|none|-+|\?+|\*+|\.|[\u2013\u2014]"
    r"|#(n/a|nv|div/0!|value!|wert!|ref!|num!|null!|name\?)|-?1[.,]#(ind|qnan)0*",
    re.IGNORECASE,
)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_GROUPING = " '\xa0\u2009\u202f\u2019"
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{_GROUPING}{_OTHER_MARK[decimal]}]\d{{3}})+|\d+)"
    size = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+\u2212]?\d+)?"
    return re.compile(rf"(?:[-+\u2212]?{size}|\({size}\)|{size}-)(?:\s?(?P<unit>{UNIT}))?")


NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_PLAIN = {
    decimal: str.maketrans(f"{decimal}(\u2212dD", ".--ee", f"{_GROUPING}){other}")
    for decimal, other in _OTHER_MARK.items()
}


class Kind(Enum):
    EMPTY = auto()
    MISSING = auto()
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()


VALUES = (Kind.NUMBER, Kind.STAMP)


@lru_cache(maxsize=4096)
def kind_of(cell: Cell, missing: tuple[str, ...] = ()) -> Kind:
    if not isinstance(cell, str):
        return Kind.NUMBER
    if not cell:
        return Kind.EMPTY
    if len(cell) > 100:
        return Kind.TEXT
    if NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell) or _INFINITY.fullmatch(cell):
        return Kind.NUMBER
    if cell in missing or _MISSING.fullmatch(cell):
        return Kind.MISSING
    return Kind.STAMP if match_stamp(cell) else Kind.TEXT


def weight_as_data(kinds: list[Kind]) -> float:
    """Make a row such as "Gain,10" count for little, as settings can outnumber the samples."""
    return 0.02 if kinds[0] is Kind.TEXT and sum(kind in VALUES for kind in kinds) == 1 else 1.0


def decimal_marks(cell: str) -> str:
    """Return the decimal marks with which the cell is a number."""
    return "".join(mark for mark in ".," if NUMBER[mark].fullmatch(cell))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell cannot be read without."""
    return {marks for marks in map(decimal_marks, cells) if len(marks) == 1}


def is_ambiguous(cell: str) -> bool:
    """Tell whether the value depends on the decimal mark, as that of "1,234" does."""
    return ("," in cell or "." in cell) and len(decimal_marks(cell)) == 2


def unit_after(cell: str, decimal: str) -> str | None:
    """Return the unit that follows the number, if any, or None if the cell is no number."""
    match = NUMBER[decimal].fullmatch(cell)
    if match:
        return match["unit"] or ""
    return "" if _INFINITY.fullmatch(cell) else None


def to_floats(cells: Iterable[str], decimal: str, unit: str) -> list[float]:
    """Convert cells that are known to be numbers followed by this unit."""
    bare = (cell.removesuffix(unit).translate(_PLAIN[decimal]) for cell in cells)
    return [-float(text[:-1]) if text[-1] == "-" else float(text) for text in bare]
