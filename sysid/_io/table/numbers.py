"""Decimal marks and thousands separators."""

from collections import defaultdict

import pandas as pd

from sysid._io.error import TableError, quote
from sysid._io.table.cells import GROUPING, NUMBER, is_ambiguous, proven_marks
from sysid._io.table.rows import Rows
from sysid._io.units import unit_ratio


def find_decimal(rows: Rows) -> str | None:
    """Return the file's decimal mark, or None if it must be found for each column."""
    table = [rows.signal_cells(rows.grid.cells(line)) for line in rows.sample]
    cells = {cell for row in table for cell in row}
    if proven := proven_marks(cells):
        return proven.pop() if len(proven) == 1 else None
    if rows.grid.separator == ";" or any("," in cell for cell in filter(is_ambiguous, cells)):
        return None
    # Three decimals throughout is a logger's format; "987" next to "1.012" is suspect.
    for column in zip(*table, strict=True) if rows.grid.separator != "," else ():
        if any(map(is_ambiguous, column)) and any(cell.lstrip("-").isdigit() for cell in column):
            return None
    return "."


def read_numbers(numbers: dict[str, pd.Series], decimal: str | None) -> tuple[pd.Series, str]:
    """Return the values of the cells that have the usual mark and unit, and that unit.

    A dashboard changes the prefix with the size, as in "632 W" and "1.2 kW". Such cells count.
    """
    mark = decimal or own_mark({cell: group.index[0] for cell, group in numbers.items()}) or "."
    by_unit: dict[str, list[pd.Series]] = defaultdict(list)
    for example, cells in numbers.items():
        if match := NUMBER[mark].fullmatch(example):
            by_unit[match["unit"] or ""].append(cells)
    usual = max(by_unit, key=lambda unit: sum(map(len, by_unit[unit])), default="")
    parts = [
        _as_floats(pd.concat(groups), mark, unit) * factor
        for unit, groups in by_unit.items()
        if (factor := unit_ratio(unit, usual))
    ]
    return pd.concat(parts or [pd.Series(dtype=float)]), usual


def _as_floats(cells: pd.Series, mark: str, unit: str) -> pd.Series:
    plain = str.maketrans(f"{mark}(\u2212dD", ".--ee", f"{GROUPING[mark]})")
    texts = (cell.removesuffix(unit).translate(plain) for cell in cells.tolist())
    values = [-float(text[:-1]) if text[-1] == "-" else float(text) for text in texts]
    return pd.Series(values, cells.index, float)


def own_mark(lines: dict[str, int]) -> str | None:
    """Return the decimal mark that the cells require, or None if either gives the same values."""
    proven = proven_marks(lines)
    if len(proven) > 1:
        cell = next(cell for cell in lines if proven_marks([cell]) == {","})
        fault = f"{quote(cell)} has a decimal comma, and other cells have a point."
        raise TableError(f"{fault} Write them alike.", line=lines[cell], option="decimal")
    if not proven and (cell := next(filter(is_ambiguous, lines), "")):
        doubt = f"The mark in {quote(cell)} may be a decimal mark or separate thousands."
        raise TableError(f"{doubt} Set `decimal` to '.' or ','.", line=lines[cell])
    return next(iter(proven), None)
