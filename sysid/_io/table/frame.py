"""Builds the DataFrame that the reader of every format returns."""

import re

import numpy as np
import pandas as pd

from sysid._io.error import TableError, quote
from sysid._io.options import ReadOptions
from sysid._io.table.columns import Column, read_signals
from sysid._io.table.tags import read_tags
from sysid._io.units import UNIT, split_unit

_SLASHED = re.compile(rf"(?![^/]*[ _]{UNIT}/)[^/]+/({UNIT})")  # "I/mA", but not "flow l/s"


def columns_of(frame: pd.DataFrame) -> list[Column]:
    """Return the columns of a frame, with its index unless that only counts the rows."""
    frame = frame.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame
    if frame.index.dtype.kind in "fmM" or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    named = enumerate(frame.set_axis(range(1, len(frame) + 1)).items(), start=1)
    return [Column(number, str(name), cells) for number, (name, cells) in named]


def build_frame(columns: list[Column], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    tagged = read_tags(columns, options, notes)
    if not (columns := tagged or read_signals(columns, options, notes)):
        raise TableError("There are no columns of numbers.")
    named = dict(zip(_unique_names(columns), columns, strict=True))
    frame = pd.DataFrame({name: column.cells for name, column in named.items()}).reset_index(
        drop=True
    )
    for name in frame.select_dtypes("number"):
        if np.isinf(frame[name]).any():
            notes.append(f"Column {quote(name)} holds infinity. Add 'inf' to `missing` for gaps.")
    # A lone name such as "A/F" is a ratio, so most names must have the slash.
    slashed = {name: match[1] for name in named if (match := _SLASHED.fullmatch(name[:200]))}
    units = slashed if len(slashed) > max(1, len(named) / 2) else {}
    units |= {
        name: unit
        for name, column in named.items()
        if (unit := column.unit or split_unit(column.name)[1])
    }
    numbers = {name: column.number for name, column in named.items()}
    frame.attrs = {"units": units, "numbers": numbers, "scalars": {}, "notes": notes}
    if utc := [name for name, column in named.items() if column.is_utc]:
        frame.attrs["utc"] = utc
    if tagged:  # the rows in which a tag has an entry with no value, which begins an outage
        frame.attrs["tags"] = {n: [*c.cells.index[c.cells.isna()]] for n, c in named.items()}
    return frame


def _unique_names(columns: list[Column]) -> list[str]:
    names: dict[str, None] = {}
    for column in columns:
        printable = "".join(letter if letter.isprintable() else " " for letter in column.name)
        name = " ".join(printable.split()) or f"column{column.number}"
        while name in names:
            name = f"{name}_{column.number}"
        names[name] = None
    return list(names)


def side_by_side(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Join files that hold different signals of one experiment. Their names label the columns."""
    length = min(map(len, tables.values()))
    notes = [f"{name}: {note}" for name, table in tables.items() for note in table.attrs["notes"]]
    notes.append(f"The files are joined row by row, for the {length:,} rows that all of them have.")
    columns, scalars = list[Column](), dict[str, float]()
    for file, table in tables.items():
        if "tags" in table.attrs:
            raise TableError(f"{quote(file)} is a log of tags. Append such files to each other.")
        for name, cells in table.items():
            label = f"{file}.{name}" if table.shape[1] > 1 else file
            unit = table.attrs["units"].get(name, "")
            columns.append(Column(len(columns) + 1, label, cells[:length], unit, True))
        scalars |= {f"{file}.{name}": value for name, value in table.attrs["scalars"].items()}
    frame = build_frame(columns, ReadOptions(tags="none"), notes)
    frame.attrs["scalars"] = scalars
    return frame
