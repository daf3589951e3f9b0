"""The sheets of an xlsx workbook as grids."""

import datetime
import io
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sysid._io.error import TableError, check_shape, quote
from sysid._io.options import ReadOptions
from sysid._io.table.cells import VALUES, Cell, kind_of
from sysid._io.table.grid import Grid

_LAST_ROW = 2**20  # Excel's own limit


class SheetGrid(Grid):
    def __init__(self, rows: Iterable[tuple[Any, ...]]):
        self._rows: dict[int, list[Cell]] = {}
        self._width = n_cells = 0
        for line, row in enumerate(rows, start=1):
            if line > _LAST_ROW:
                raise TableError("The sheet has more rows than Excel allows, so it is damaged.")
            check_shape(n_cells := n_cells + len(row), 1)
            cells = [_cell(value) for value in row]
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                self._rows[line], self._width = cells, max(self._width, len(cells))
        self.lines = list(self._rows)
        check_shape(len(self.lines), self._width)

    def cells(self, line: int) -> list[Cell]:
        return self._rows[line] + [""] * (self._width - len(self._rows[line]))

    def copies(self, lines: list[int], originals: list[int]) -> list[int]:
        rows = [self._rows[line] for line in originals]
        return [line for line in lines if self._rows[line] in rows]

    def frame(self, lines: list[int], decimal: str | None) -> pd.DataFrame:
        cells = np.array([self.cells(line) for line in lines], dtype=object)
        cells[cells == ""] = np.nan
        return pd.DataFrame(cells, index=lines).infer_objects()

    def count_data_rows(self) -> int:
        """Count the rows that hold more values than text."""
        rows = ([cell for cell in row if cell != ""] for row in self._rows.values())
        return sum(2 * sum(kind_of(cell) in VALUES for cell in row) > len(row) for row in rows)


def read_sheet(content: bytes, options: ReadOptions, notes: list[str]) -> SheetGrid:
    try:
        import openpyxl
    except ImportError:
        raise TableError("Excel files need: pip install 'sysid-toolbox[excel]'") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and other things not read
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        titles = list(sheets) if options.sheet is None else [_title(list(sheets), options.sheet)]
        grids = {title: _load(sheets[title]) for title in titles}
    return grids[titles[0] if len(titles) == 1 else _sheet_with_data(grids, notes)]


def _load(sheet: Any) -> SheetGrid:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the data short
    return SheetGrid(sheet.iter_rows(values_only=True))


def _title(titles: list[str], wanted: str | int) -> str:
    numbered = {str(number): title for number, title in enumerate(titles, start=1)}
    named = {title.strip().casefold(): title for title in titles}
    choices = numbered if isinstance(wanted, int) else numbered | named
    if (key := str(wanted).strip().casefold()) not in choices:
        raise TableError(
            f"There is no `sheet` {quote(wanted)}. The sheets are {', '.join(map(quote, titles))}.",
            option="sheet",
        )
    return choices[key]


def _sheet_with_data(grids: dict[str, SheetGrid], notes: list[str]) -> str:
    sizes = {title: grid.count_data_rows() for title, grid in grids.items()}
    best = max(sizes, key=sizes.__getitem__)
    rivals = [title for title, size in sizes.items() if size > min(20, sizes[best] / 10)]
    if len(rivals) > 1:
        raise TableError(
            f"The sheets {', '.join(map(quote, rivals))} each hold data. Choose one with `sheet`.",
            option="sheet",
        )
    notes.append(f"Of {len(grids)} sheets, {quote(best)} is read. Set `sheet` for another.")
    return best


def _cell(value: Any) -> Cell:
    """Keep numbers, and write dates as a text file would, so that both are read alike."""
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).replace("\0", "").split())
