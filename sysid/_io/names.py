"""Finds a column from the name or the number that the user gives."""

import re
from collections.abc import Hashable, Iterable
from itertools import count
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

from sysid._io.error import TableError, listing, quote
from sysid._io.units import split_unit

if TYPE_CHECKING:
    import pandas as pd

TIME_WORD = (
    r"^(t|ts|tt|tout|x value)( \w+)?$|\b(time|times|timestamp|datetime|date|elapsed|epoch|millis|"
    r"micros|seconds?|secs?|minutes|hours|zeit|uhrzeit|zeitstempel|temps|tiempo|tempo|tijd)\b|时间"
)


def bare_name(table: "pd.DataFrame", column: Hashable) -> str:
    name, unit = split_unit(str(column))[0], unit_of(table, column)
    return name.removesuffix(f"/{unit}") if unit else name


def unit_of(table: "pd.DataFrame", column: Hashable) -> str:
    return str(table.attrs.get("units", {}).get(column) or split_unit(str(column))[1])


def find_column(table: "pd.DataFrame", wanted: Any, option: str) -> Any:
    """Find a column by name or by number. Numbers count the columns as the file has them."""
    in_file, notes = table.attrs.get("numbers", {}), table.attrs.get("notes", [])
    places = [in_file[column] for column in table] if set(table) <= set(in_file) else count(1)
    return find_name(dict(zip(table, places, strict=False)), wanted, option, notes)


def find_name(numbers: dict[Any, int], wanted: Any, option: str, notes: Iterable[str] = ()) -> Any:
    """Find the name that ``wanted`` means.

    Try the exact name, the name without case and spaces, the name without its unit, the number,
    a short form of the name, and last the name with a remark behind its unit.
    """
    key = _key(wanted)
    by_number = [name for name in numbers if str(numbers[name]) == key]
    stages = [
        [name for name in numbers if name == wanted],
        [name for name in numbers if _key(name) == key],
        [name for name in numbers if _key(split_unit(str(name))[0]) == key],
        by_number,
        [name for name in numbers if key in map(_key, _short_forms(str(name)))],
        [name for name in numbers if "](" in key and key.rpartition("(")[0] == _key(name)],
    ]
    for matches in stages if isinstance(wanted, str) else [by_number]:
        if len(matches) == 1:
            return matches[0]
        if matches:
            doubt = f"{quote(wanted)} may be any of {listing(matches)}."
            raise TableError(f"{doubt} Give the exact name in `{option}`.")
    choices = listing(numbers, lambda name: f"{numbers[name]} {quote(name)}", most=40)
    shown, text = quote(wanted) if isinstance(wanted, str) else wanted, re.escape(str(wanted))
    left_out = re.compile(rf"Left out: column ({text}\b|\d+ \('{text}'\))", re.IGNORECASE)
    reasons = [*filter(left_out.match, notes)]
    if not reasons and any("which holds text" in note for note in notes):
        reasons = ["If a column of text names the signal in each row, set `tags` to it."]
    fault = f"There is no {'sheet' if option == 'sheet' else 'column'} {shown} for `{option}`."
    raise TableError(" ".join([fault, f"Choose from {choices}.", *reasons]))


def _short_forms(name: str) -> tuple[str, str]:
    """Return "drive" for "drive(8bits)" and "drive/mA", and for "plant.drive" and "id=drive"."""
    return re.split(r"[(\[/,]", name)[0], re.split("[.=]", split_unit(name)[0])[-1]


def _key(name: Hashable) -> str:
    return "".join(normalize("NFKC", str(name)).casefold().replace("_", " ").split())
