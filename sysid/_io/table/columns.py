"""Turn a column of cells into numbers or dates."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from sysid._io.error import TableError, quote
from sysid._io.options import ReadOptions
from sysid._io.table.cells import VALUES, CellKind, cell_kind, decimal_marks
from sysid._io.table.dates import is_date, match_stamp, read_dates, read_time_of_day
from sysid._io.table.numbers import read_numbers

_ANY_DIGIT = str.maketrans("012345678", "999999999")
SWITCHES = {"off": 0, "on": 1, "false": 0, "true": 1, "no": 0, "yes": 1, "falsch": 0, "wahr": 1}


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a file: its cells, indexed by line, and its number, counted from 1."""

    number: int
    name: str
    cells: pd.Series
    unit: str = ""
    is_signal: bool = False  # the layout shows that it is a signal, whatever most cells hold
    is_utc: bool = False  # its dates name a zone, and are converted

    def __str__(self) -> str:
        return f"column {self.number}" + (f" ({quote(self.name)})" if self.name else "")

    @cached_property
    def texts(self) -> pd.Series:
        """The cells as text, with NaN for the empty ones."""
        codes, cells = pd.factorize(self.cells)
        texts = pd.Series([" ".join(str(cell).split()) for cell in cells.tolist()], dtype=object)
        return texts.reindex(codes).set_axis(self.cells.index)

    def sample(self, missing: tuple[str, ...] = ()) -> dict[CellKind, list[str]]:
        """Return some of the filled cells, by kind. A switch such as "on" counts as a number."""
        filled, sample = self.cells.dropna(), defaultdict[CellKind, list[str]](list)
        for cell in map(str.strip, map(str, filled.iloc[:: max(1, len(filled) // 200)])):
            sample[
                CellKind.NUMBER if cell.lower() in SWITCHES else cell_kind(cell, missing)
            ].append(cell)
        return sample

    def kind(self, missing: tuple[str, ...]) -> CellKind:
        """Tell whether the column is mostly numbers, stamps or text, or is empty."""
        if self.cells.dtype.kind in "biufcmM" and self.cells.count():
            return CellKind.STAMP if self.cells.dtype.kind in "mM" else CellKind.NUMBER
        sample = self.sample(missing)
        n_numbers, n_stamps, n_texts = (len(sample[kind]) for kind in (*VALUES, CellKind.TEXT))
        if n_texts >= n_numbers + n_stamps:
            return CellKind.TEXT if n_texts else CellKind.EMPTY
        return CellKind.STAMP if n_stamps > n_numbers else CellKind.NUMBER


def read_signals(columns: list[Column], options: ReadOptions, notes: list[str]) -> list[Column]:
    """Read the columns that hold values, and note the others."""
    signals = []
    for column in columns:
        if not (fault := "" if column.is_signal else _fault(column, options.missing)):
            signals.append(read_column(column, options, notes))
        elif column.name or column.cells.count():
            notes.append(f"Left out: {column}, which {fault}.")
    return signals


def _fault(column: Column, missing: tuple[str, ...]) -> str:
    kind, texts = column.kind(missing), column.sample(missing)[CellKind.TEXT]
    if kind not in VALUES:
        return f"holds text such as {quote(texts[0])}" if texts else "has no values"
    n_filled = column.cells.count()
    if not column.name and n_filled < len(column.cells) / 2 and (texts or n_filled <= 20):
        return "has no name and few values, like settings beside the data"
    return ""


def read_column(column: Column, options: ReadOptions, notes: list[str]) -> Column:
    """Return the column as floats or dates, with the unit that its cells show."""
    cells = column.cells
    if cells.dtype.kind == "M":
        dates = pd.to_datetime(cells, utc=True).dt.tz_localize(None)
        return replace(column, cells=dates, is_utc=cells.dt.tz is not None)
    if cells.dtype.kind == "c":
        return column
    if cells.dtype.kind == "m":
        return replace(column, cells=cells / pd.Timedelta(seconds=1), unit="s")
    values, unit = (cells, "") if cells.dtype.kind in "biuf" else _parse(column, options, notes)
    if values.dtype.kind == "M":
        fields = (match_stamp(text).keys() for text in column.texts[values.notna()][:1])
        return replace(column, cells=values, is_utc=any(names & {"z", "Z"} for names in fields))
    values = values.astype(float).mask(lambda numbers: numbers.isin(_markers(options)))
    return replace(column, cells=values, unit=unit or column.unit)


def _parse(column: Column, options: ReadOptions, notes: list[str]) -> tuple[pd.Series, str]:
    cells = column.texts.dropna()
    groups = _spellings(cells[~cells.isin(options.missing)])
    numbers, stamps, texts = (
        {example: group for example, group in groups.items() if cell_kind(example) is kind}
        for kind in (CellKind.NUMBER, CellKind.STAMP, CellKind.TEXT)
    )
    if sum(map(len, stamps.values())) <= sum(map(len, numbers.values())):
        values, unit = read_numbers(numbers, options.decimal)
        if texts and not numbers:
            values = cells.str.lower().map(SWITCHES)
    elif is_date(next(iter(stamps))):
        values, unit = read_dates(stamps, options, notes), ""
    else:
        values, unit = read_time_of_day(stamps, options), "s"
    filled = pd.concat([cells[:0], *(numbers | stamps | texts).values()])
    if len(bad := filled.drop(values.dropna().index).sort_index()):
        _report(bad, column, options, notes)
    return values.reindex(column.cells.index), unit


def _spellings(cells: pd.Series) -> dict[str, pd.Series]:
    """Group the cells that differ only in their digits, under the first of them.

    A million cells have a few dozen spellings, so every cell is checked at little cost.
    """
    text = "".join(f"\n{cell}" for cell in cells.tolist())
    for start in "\n-+(\u2212":  # "0,125" proves a decimal comma, and "1,125" does not
        text = text.replace(f"{start}0", f"{start}\0")
    shapes = pd.Series(text.translate(_ANY_DIGIT).replace("\0", "0").split("\n")[1:], cells.index)
    return {group.iloc[0]: group for _, group in cells.groupby(shapes, sort=False)}


def _markers(options: ReadOptions) -> list[float]:
    """Return the missing-value markers as numbers, so that -9999 also matches -9999.0."""
    texts = pd.Series([text.replace(",", ".") for text in options.missing], dtype=object)
    markers: list[float] = pd.to_numeric(texts, errors="coerce").dropna().tolist()
    return [*markers, -float("inf")] if float("inf") in markers else markers


def _report(bad: pd.Series, column: Column, options: ReadOptions, notes: list[str]) -> None:
    line, cell = bad.index[0], bad.iloc[0]
    found = f"{quote(cell)} in {column}"
    if options.skip_bad:
        notes.append(f"Read as gaps: bad cells, {len(bad)} in all, from line {line} ({found}).")
        return
    # Many bad cells, or another decimal mark, show a misread column, which skipping would hide.
    is_rare = len(bad) <= max(1, len(column.cells) / 10)
    skip = f", or set `skip_bad` to read such cells ({len(bad)}) as gaps" * is_rare
    cause = f"is not a value like the others. Mend it{skip}"
    if cell_kind(cell) is CellKind.TEXT:
        cause = f"is not a number or a date. If it means no value, add it to `missing`{skip}"
    elif options.decimal and decimal_marks(cell) not in ("", ".,", options.decimal):
        cause = f"lacks the `decimal` mark {options.decimal!r} of the other cells. Mend it"
    elif is_date(cell):
        cause = f"is not a date like the others. Check `date_order`{skip}"
    raise TableError(f"{found} {cause}.", line=line)
