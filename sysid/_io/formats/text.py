"""Lines of text as a table."""

import re
from dataclasses import replace

import pandas as pd

from sysid._io.error import TableError
from sysid._io.formats.arrays import CUT_OFF
from sysid._io.options import ReadOptions
from sysid._io.programs import as_plain_table
from sysid._io.table.cells import CellKind
from sysid._io.table.columns import Column
from sysid._io.table.dates import is_date, match_stamp
from sysid._io.table.frame import build_frame
from sysid._io.table.grid import Grid
from sysid._io.table.header import find_settings, refuse_too_many_names
from sysid._io.table.layout import find_layout, refuse_another_table
from sysid._io.table.numbers import find_decimal
from sysid._io.table.rows import DATA, Rows

_WHOLE_EXPONENT = re.compile(r"[eE][-+]\d\d$")
_COMPARED = 200  # lines at the end of a file, which show how long its numbers are


def read_lines(texts: list[str], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    if (plain := as_plain_table(texts)) is not texts:  # the rewritten table has its own separator
        options = replace(options, separator=None)
    rows = Rows(Grid(plain, options), options)
    if not options.last_line and _is_cut_off(rows):
        notes.append(CUT_OFF)
        rows = Rows(Grid(rows.grid.texts[1:-1], options), options)
    options = replace(options, decimal=options.decimal or find_decimal(rows))
    try:
        return _read_rows(rows, options, notes)
    except TableError as error:
        refuse_another_table(rows, error.line or 0)
        raise


def _read_rows(rows: Rows, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    header, lines, gaps = find_layout(rows, options, notes)
    cells = rows.grid.frame(lines, options.decimal).reindex(sorted(lines + gaps))
    if options.header is None:
        refuse_too_many_names(header, cells.shape[1])
    _join_dates_and_clocks(cells, rows.grid.cells(rows.typical)[: cells.shape[1]])
    names, units = dict(enumerate(header.names)), dict(enumerate(header.units))
    columns = [
        Column(
            index + 1,
            names.get(index, ""),
            column_cells,
            units.get(index, ""),
            index in rows.signals,
        )
        for index, column_cells in cells.items()
    ]
    frame = build_frame(columns, options, notes)
    frame.attrs["scalars"] = find_settings(rows.grid, header, lines[0])
    return frame


def _is_cut_off(rows: Rows) -> bool:
    """Tell whether the file is cut off: it has no final newline, and its last number is short."""
    grid = rows.grid
    if rows.lines[-1] != len(grid.texts) - 1 or rows.classify(rows.lines[-1]) not in DATA:
        return False
    column = len(grid.cells(rows.lines[-1])) - 1
    cells = (grid.cells(line)[column : column + 1] for line in rows.lines[-_COMPARED:])
    numbers = [
        cell.lstrip("+-") for (cell,) in filter(None, cells) if rows.kind(cell) is CellKind.NUMBER
    ]
    if (
        len(numbers) < 5
        or not grid.texts[-1].endswith(numbers[-1])
        or _WHOLE_EXPONENT.search(numbers[-1])
    ):
        return False
    *others, last = ((len(cell), len(cell.lstrip("0123456789"))) for cell in numbers)
    return any(size < min(usual) for size, *usual in zip(last, *others, strict=True))


def _join_dates_and_clocks(cells: pd.DataFrame, texts: list[str]) -> None:
    """Make full stamps of a column of clock times that has the date, or AM and PM, beside it."""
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
