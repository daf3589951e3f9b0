"""Decimal marks and thousands separators."""

from collections import Counter

import numpy as np

from sysid._core.typing import Array
from sysid._io.error import TableError, quote
from sysid._io.table.cells import Kind, is_ambiguous, proven_marks, to_floats, unit_after
from sysid._io.table.rows import Rows
from sysid._io.table.spellings import Spellings


def find_decimal(rows: Rows) -> str | None:
    """Return the file's decimal mark, or None if each column has to prove its own."""
    table = [rows.grid.cells(line) for line in rows.sample]
    cells = {cell for row in table for cell in rows.signal_cells(row) if isinstance(cell, str)}
    proven = proven_marks(cells)
    if proven:
        return proven.pop() if len(proven) == 1 else None
    doubtful = [cell for cell in cells if is_ambiguous(cell)]
    if rows.grid.separator in (";", None) or any("," in cell for cell in doubtful):
        return None
    if rows.grid.separator == ",":
        return "."
    # Three decimals throughout is a logger's format; "987" next to "1.012" is suspect.
    for column in zip(*map(rows.signal_cells, table), strict=True):
        texts = list(map(str, column))
        if any(map(is_ambiguous, texts)) and any(text.lstrip("-").isdigit() for text in texts):
            return None
    return "."


def read_numbers(column: Spellings, decimal: str | None) -> tuple[Array, str]:
    """Return the values, NaN for a cell that is no number like the others, and their unit."""
    examples = column.examples(Kind.NUMBER)
    mark = decimal or _column_mark(column, examples)
    units = {example: unit_after(example, mark) for example in examples}
    votes: Counter[str] = Counter()
    for example, unit in units.items():
        if unit is not None:
            votes[unit] += len(column.groups[example])
    common = max(votes, key=votes.__getitem__, default="")
    values = np.full(len(column.cells), np.nan)
    for example in examples:
        if units[example] == common:
            rows = column.groups[example]
            values[rows] = to_floats(column.cells[rows], mark, common)
    return values, common


def _column_mark(column: Spellings, examples: list[str]) -> str:
    proven = proven_marks(examples)
    if len(proven) == 1:
        return proven.pop()
    doubtful = [cell for cell in examples if is_ambiguous(cell)]
    if proven:
        cell = next(cell for cell in examples if proven_marks([cell]) == {","})
        cause = f"{quote(cell)} has a decimal comma, and other cells of its column have a point"
    elif doubtful:
        cell = doubtful[0]
        cause = f"The mark in {quote(cell)} may be a decimal mark or separate thousands"
    else:
        return "."
    raise TableError(
        f"{cause}. Set `decimal` to '.' or ','.", line=column.line_of(cell), option="decimal"
    )
