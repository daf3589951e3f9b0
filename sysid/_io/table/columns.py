"""Turn the cells of a grid into named columns of numbers and dates."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sysid._io.error import TableError, quote
from sysid._io.options import ReadOptions
from sysid._io.table.cells import Kind, decimal_marks, kind_of
from sysid._io.table.dates import read_clock, read_dates
from sysid._io.table.frame import Column, build_frame
from sysid._io.table.grid import Grid
from sysid._io.table.header import refuse_too_many_names
from sysid._io.table.layout import WAYS_OUT, find_layout
from sysid._io.table.numbers import find_decimal, read_numbers
from sysid._io.table.rows import Rows
from sysid._io.table.spellings import Spellings
from sysid._io.table.stamp_patterns import is_date, match_stamp

_SWITCHES = {
    word: float(state)
    for pair in ("off on", "false true", "no yes", "falsch wahr")
    for state, word in enumerate(pair.split())
}


def read_grid(grid: Grid, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    rows = Rows(grid, options)
    layout = find_layout(rows, options, notes)
    if not layout.lines:
        raise TableError("There are no whole rows of numbers.")
    decimal = options.decimal or find_decimal(rows)
    cells = grid.frame(layout.lines, decimal)
    if layout.gaps:
        cells = cells.reindex(sorted(layout.lines + layout.gaps))
    if options.header is None:
        refuse_too_many_names(rows, layout.header, cells.shape[1])
    _join_dates_and_clocks(cells, grid.cells(rows.typical))
    names, units = (dict(enumerate(row)) for row in (layout.header.names, layout.header.units))
    reader = _ColumnReader(options, decimal, notes)
    columns = []
    for index in cells:
        name = names.get(index, "")
        label = f"{index + 1} ({quote(name)})" if name else str(index + 1)
        if index in rows.signals or _is_signal(cells[index], label, bool(name), options, notes):
            values, unit = reader.read(cells[index], label)
            columns.append(Column(index + 1, name, values, unit or units.get(index, "")))
    return build_frame(columns, options, notes)


def _join_dates_and_clocks(cells: pd.DataFrame, typical: list[Any]) -> None:
    """Make full stamps of a column of clock times that has the date, or AM and PM, beside it."""
    texts = [str(cell) for cell in typical[: cells.shape[1]]]
    for index, text in enumerate(texts):
        if not match_stamp(text) or is_date(text):
            continue
        if "".join(texts[index + 1 : index + 2]).upper() in ("AM", "PM"):
            cells[index] = _join(cells[index], cells.pop(index + 1))
        for other in (index - 1, index + 1):
            if 0 <= other < len(texts) and is_date(f"{texts[other]} {text}"):
                cells[index] = _join(cells.pop(other), cells[index])
                texts[other] = ""
                break


def _join(left: pd.Series, right: pd.Series) -> pd.Series:
    return (left.astype(str) + " " + right.astype(str)).where(left.notna() & right.notna())


def _is_signal(
    cells: pd.Series, label: str, named: bool, options: ReadOptions, notes: list[str]
) -> bool:
    """Judge a column that has no value in a typical row."""
    filled = cells.dropna()
    sample = filled.iloc[:: max(1, len(filled) // 200)].tolist()
    sample = [cell.strip() if isinstance(cell, str) else cell for cell in sample]
    counts = Counter(kind_of(cell, options.missing) for cell in sample)
    n_values = counts[Kind.NUMBER] + counts[Kind.STAMP]
    n_values += (n_switches := sum(str(cell).lower() in _SWITCHES for cell in sample))
    n_text = counts[Kind.TEXT] - n_switches
    if not n_values and not n_text:
        cause = "has no values" if named else ""
    elif n_text >= n_values:
        example = next(cell for cell in sample if kind_of(cell, options.missing) is Kind.TEXT)
        cause = f"holds text such as {quote(example)}"
    elif not named and len(filled) < len(cells) / 2 and (n_text or len(filled) <= 20):
        cause = "has no name and few values, like settings beside the data"
    else:
        return True
    if cause:
        notes.append(f"Left out: column {label}, which {cause}.")
    return False


class _ColumnReader:
    def __init__(self, options: ReadOptions, decimal: str | None, notes: list[str]):
        self.options, self.decimal, self.notes = options, decimal, notes

    def read(self, cells: pd.Series, label: str) -> tuple[NDArray[Any], str]:
        """Return the values of a column and the unit that its cells show."""
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy(dtype=np.float64), ""
        # As text, an integer too long for a float becomes infinity.
        items = [str(item) if type(item) is int else item for item in cells.tolist()]
        texts = [item.strip() if isinstance(item, str) else "" for item in items]
        numbers = np.array([np.nan if isinstance(item, str) else item for item in items], float)
        column = Spellings(texts, cells.index.to_numpy(), self.options.missing)
        counts, is_number = column.counts(), ~np.isnan(numbers)
        bad = column.filled()
        if counts[Kind.STAMP] > counts[Kind.NUMBER] + is_number.sum():
            values, unit = self._stamps(column)
            bad = (bad | is_number) & pd.isna(values)
        else:
            values, unit = self._numbers(column, label)
            values[is_number] = numbers[is_number]
            bad &= np.isnan(values)
        if bad.any():
            self._report(cells[bad], label)
        return values, unit

    def _stamps(self, column: Spellings) -> tuple[NDArray[Any], str]:
        if is_date(column.first_stamp):
            return read_dates(column, self.options, self.notes), ""
        return read_clock(column, self.options), "s"

    def _numbers(self, column: Spellings, label: str) -> tuple[NDArray[Any], str]:
        values, unit = read_numbers(column, self.decimal)
        words = column.examples(Kind.TEXT)
        switches = [word for word in words if word.lower() in _SWITCHES]
        if switches and not column.examples(Kind.NUMBER):
            for word in switches:
                values[column.groups[word]] = _SWITCHES[word.lower()]
        return values, unit

    def _report(self, bad: pd.Series, label: str) -> None:
        line, cell = bad.index[0], str(bad.iloc[0]).strip()
        found = f"{quote(cell)} in column {label}"
        if self.options.skip_bad:
            self.notes.append(
                f"Read as gaps: bad cells, {len(bad)} in all, from line {line} ({found})."
            )
            return
        option, cause = "skip_bad", "is not a value like the others. Mend it,"
        if kind_of(cell) is Kind.TEXT:
            option, cause = "missing", "is not a number or a date. Add it to `missing`,"
        elif self.decimal and decimal_marks(cell) not in ("", ".,", self.decimal):
            option, cause = "decimal", f"lacks the decimal mark {self.decimal!r}. Check `decimal`,"
        elif is_date(cell):
            option, cause = "date_order", "is not a date like the others. Check `date_order`,"
        raise TableError(f"{found} {cause} {WAYS_OUT}.", line=line, option=option)
