"""Named arrays, from NumPy and MATLAB files, as a table."""

import io
import math
import zipfile
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sysid._io.error import TableError, check_shape, check_size, quote
from sysid._io.options import ReadOptions
from sysid._io.table.frame import Column, build_frame

Variables: TypeAlias = dict[str, NDArray[Any] | None]  # None where the content is not numbers


def load_npy(content: bytes, name: str = "") -> Variables:
    stream = io.BytesIO(content)
    old = np.lib.format.read_magic(stream) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise TableError(
            "The file holds pickled Python objects, which are never loaded, as they can run code. "
            "Save arrays of numbers."
        )
    check_size(math.prod(shape) * max(dtype.itemsize, 1))
    array = np.load(io.BytesIO(content), allow_pickle=False)
    if array.dtype.names:
        return {f"{name}.{field}" if name else field: array[field] for field in array.dtype.names}
    return {name: array}


def load_npz(archive: zipfile.ZipFile) -> Variables:
    variables: Variables = {}
    for member in archive.infolist():
        with archive.open(member) as stream:
            variables |= load_npy(
                stream.read(member.file_size), member.filename.removesuffix(".npy")
            )
    return variables


def read_variables(variables: Variables, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    usable = {
        name: array.squeeze()
        for name, array in variables.items()
        if array is not None and array.size and array.dtype.kind in "biufmM"
    }
    signals = {name: _time_down(array) for name, array in usable.items() if array.ndim in (1, 2)}
    chosen = _choose(signals, options.variables)
    check_shape(len(signals[chosen[0]]), sum(signals[name].shape[1] for name in chosen))
    scalars = {name: a for name, a in usable.items() if a.ndim == 0 and a.dtype.kind in "biuf"}
    if left_out := [name for name in variables if name not in chosen and name not in scalars]:
        notes.append(f"Left out: the variables {', '.join(map(quote, left_out[:20]))}.")
    columns: list[Column] = []
    for name in chosen:
        for index, values in enumerate(signals[name].T, start=1):
            label = f"{name}_{index}" if name and signals[name].shape[1] > 1 else name
            columns.append(Column(len(columns) + 1, label, *_convert(values)))
    frame = build_frame(columns, options, notes)
    frame.attrs["scalars"] = {name: float(value) for name, value in scalars.items()}
    return frame


def _time_down(array: NDArray[Any]) -> NDArray[Any]:
    matrix = array.reshape(len(array), -1)
    return matrix.T if matrix.shape[1] > matrix.shape[0] else matrix


def _convert(values: NDArray[Any]) -> tuple[NDArray[Any], str]:
    if values.dtype.kind == "M":
        return values.astype("datetime64[us]"), ""
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), "s"
    with np.errstate(all="ignore"):  # signalling NaN, and long doubles out of range
        return values.astype(np.float64), ""


def _choose(signals: dict[str, NDArray[Any]], wanted: tuple[str, ...]) -> list[str]:
    if not signals:
        raise TableError(
            "The file holds no vector or matrix of real numbers. Save tables, cells and other "
            "objects as plain arrays, or as CSV."
        )
    listing = ", ".join(f"{quote(name)} ({len(array)})" for name, array in signals.items())
    advice = f"Set `variables` to some of equal length from {listing}."
    if unknown := [name for name in wanted if name not in signals]:
        raise TableError(f"There is no signal {quote(unknown[0])}. {advice}", option="variables")
    longest = max(map(len, signals.values()))
    # Short arrays beside long ones are coefficients or settings.
    chosen = list(wanted) or [
        name for name in signals if len(signals[name]) > min(50, longest / 10)
    ]
    if len({len(signals[name]) for name in chosen}) > 1:
        raise TableError(f"The variables differ in length. {advice}", option="variables")
    return chosen
