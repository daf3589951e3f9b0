"""Lines of text as a table."""

from dataclasses import replace

import pandas as pd

from sysid._io.error import TableError
from sysid._io.options import ReadOptions
from sysid._io.table.columns import Column
from sysid._io.table.dates import is_date, match_stamp
from sysid._io.table.frame import build_frame
from sysid._io.table.grid import Grid
from sysid._io.table.header import find_settings, refuse_too_many_names
from sysid._io.table.layout import find_layout, refuse_another_table
from sysid._io.table.numbers import find_decimal
from sysid._io.table.rows import Rows

_MICROSECONDS = 32  # the flag of a PLC trace whose stamps are not in milliseconds


def read_lines(texts: list[str], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    rows = Rows(Grid(texts, options), options)
    if rows.grid.cells(rows.grid.lines[0])[0].startswith("[key]"):
        rows = Rows(Grid(_trace_as_tags(rows.grid), options), options)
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
        Column(index + 1, names.get(index, ""), own, units.get(index, ""), index in rows.signals)
        for index, own in cells.items()
    ]
    frame = build_frame(columns, options, notes)
    frame.attrs["scalars"] = find_settings(rows.grid, header, lines[0])
    return frame


def _trace_as_tags(grid: Grid) -> list[str]:
    """Rewrite a CODESYS trace, which has a block of time and value for each variable."""
    texts, tag, unit = [""] * grid.lines[-1], "", "ms"
    for line in grid.lines:
        key, *cells = grid.cells(line)
        if key.endswith(".Variable") and cells:
            tag = cells[0]
        elif key == "Flags" and cells and cells[0].isdecimal() and int(cells[0]) & _MICROSECONDS:
            unit = "us"
        texts[line - 1] = f"# {key}" if key else ";".join([tag, *cells[:2]])
    first = next((index for index, text in enumerate(texts) if text[:1] not in "#"), 1)
    return [*[""] * (first - 1), f"tag;time [{unit}];value", *texts[first:]]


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
