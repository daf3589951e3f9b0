"""The frame that every format ends in."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sysid._io.error import TableError, quote
from sysid._io.options import ReadOptions
from sysid._io.units import split_unit


class Column(NamedTuple):
    number: int  # its place in the file, from 1
    name: str
    values: NDArray[Any]
    unit: str = ""


def build_frame(columns: list[Column], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    if not columns:
        raise TableError("There are no columns of numbers.")
    named = dict(zip(_unique_names(columns), columns, strict=True))
    markers = _numeric_markers(options)
    frame = pd.DataFrame({name: _blank(column.values, markers) for name, column in named.items()})
    for name in frame.select_dtypes("number"):
        if np.isinf(frame[name]).any():
            notes.append(f"Column {quote(name)} holds infinity. Add 'inf' to `missing` for gaps.")
    units = {name: column.unit or split_unit(column.name)[1] for name, column in named.items()}
    frame.attrs["units"] = {name: unit for name, unit in units.items() if unit}
    frame.attrs["numbers"] = {name: column.number for name, column in named.items()}
    frame.attrs["scalars"] = {}
    frame.attrs["notes"] = notes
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


def _numeric_markers(options: ReadOptions) -> list[float]:
    """Return the markers such as -9999, which also match when written as -9999.0."""
    markers = []
    for text in options.missing:
        with suppress(ValueError):
            markers.append(float(text.replace(",", ".")))
    return [*markers, -np.inf] if np.inf in markers else markers


def _blank(values: NDArray[Any], markers: list[float]) -> NDArray[Any]:
    if not markers or values.dtype.kind != "f":
        return values
    return np.where(np.isin(values, markers), np.nan, values)
