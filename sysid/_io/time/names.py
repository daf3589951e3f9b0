"""Find columns as people name them."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

from sysid._io.error import TableError, quote
from sysid._io.units import split_unit

if TYPE_CHECKING:
    import pandas as pd


def bare_name(column: Hashable) -> str:
    return split_unit(str(column))[0]


def unit_of(table: "pd.DataFrame", column: Hashable) -> str:
    return str(table.attrs.get("units", {}).get(column) or split_unit(str(column))[1])


def find_column(table: "pd.DataFrame", wanted: str | int, option: str) -> Hashable:
    """Match the exact name, then ignoring case, spaces and the unit, and last the number."""
    numbers = _numbers(table)
    by_name = [
        [column for column in table if column == wanted],
        [column for column in table if _key(column) == _key(wanted)],
        [column for column in table if _key(bare_name(column)) == _key(wanted)],
    ]
    by_number = [column for column in table if str(numbers[column]) == _key(wanted)]
    for matches in [*by_name, by_number] if isinstance(wanted, str) else [by_number]:
        if len(matches) == 1:
            return matches[0]  # type: ignore[no-any-return]
        if matches:
            raise TableError(
                f"{quote(wanted)} may be {' or '.join(map(quote, matches))}. Give the exact name "
                f"in `{option}`.",
                option=option,
            )
    listing = ", ".join(f"{number} {quote(column)}" for column, number in numbers.items())
    shown = quote(wanted) if isinstance(wanted, str) else wanted
    name = re.escape(str(wanted))
    left_out = re.compile(rf"Left out: column ({name}\b|\d+ \('{name}'\))", re.IGNORECASE)
    reasons = filter(left_out.match, table.attrs.get("notes", []))
    raise TableError(
        " ".join([f"There is no column {shown} for `{option}`. Choose from {listing}.", *reasons]),
        option=option,
    )


def _numbers(table: "pd.DataFrame") -> dict[Hashable, int]:
    """Number the columns as the file does, since that is where people count them."""
    in_file = table.attrs.get("numbers", {})
    if all(column in in_file for column in table):
        return {column: in_file[column] for column in table}
    return {column: number for number, column in enumerate(table, start=1)}


def _key(name: Hashable) -> str:
    return "".join(str(name).casefold().replace("_", " ").split())
