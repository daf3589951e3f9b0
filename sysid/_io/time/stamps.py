"""Reads time stamps as seconds."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sysid._core.typing import Array
from sysid._io.error import TableError, quote
from sysid._io.names import unit_of
from sysid._io.time.summer import true_times
from sysid._io.units import SECONDS, words

_UNIX_TIME = (1e9, 4e9)  # seconds: the years 2001 to 2096
_SPREADSHEET_DAYS = (36_526, 60_000)  # the years 2000 to 2064
_SLOW_STEPS = np.array([1200, *range(1800, 18_000, 1800), 21_600, 28_800, 43_200])  # seconds


def to_seconds(table: pd.DataFrame, column: Hashable, unit: str | None, notes: list[str]) -> Array:
    """Return the stamps in seconds: from the first one for dates, otherwise as they are."""
    stamps = table[column]
    if not is_stamp(stamps) or stamps.count() < 2:
        raise TableError(f"Column {quote(column)} holds no time stamps. Set `time` to another.")
    if (stamps := _with_dates(stamps)).dtype.kind == "M":
        # A log of tags was put right before its rows were sorted.
        if not (stamps.dt.tz or column in table.attrs.get("utc", []) or "tags" in table.attrs):
            stamps = _without_summer_time(stamps.reset_index(drop=True), notes)
        stamps = stamps - stamps.dropna().iloc[0]
    if stamps.dtype.kind == "m":
        return np.array(stamps / pd.Timedelta(seconds=1), dtype=np.float64)
    values = as_floats(stamps)
    unit = unit or stated_unit(table, column) or _assumed_unit(values, quote(column), notes)
    if unit.lower() not in SECONDS:
        units = "ns, us, ms, s, min, h or d"
        raise TableError(f"{quote(unit)} is no unit of time. Set `time_unit` to {units}.")
    return values * SECONDS[unit.lower()]


def as_dates(stamps: pd.Series, times: list[Array]) -> list[pd.DatetimeIndex] | None:
    """Convert seconds from `to_seconds` back to dates. Return None if the stamps are not dates."""
    if (stamps := _with_dates(stamps)).dtype.kind != "M":
        return None
    return [stamps.dropna().iloc[0] + pd.to_timedelta(seconds, unit="s") for seconds in times]


def _without_summer_time(stamps: pd.Series, notes: list[str]) -> pd.Series:
    steps = stamps.diff().dropna()
    if steps.min() == steps.max():
        return stamps
    times, in_doubt = true_times(stamps, pd.Series(0, stamps.index), notes)
    return times.mask(in_doubt)


def _with_dates(stamps: pd.Series) -> pd.Series:
    """Convert numbers such as 20240310101500 to dates, and leave other stamps as they are."""
    if stamps.dtype.kind in "iuf" and 1.97e13 < stamps.min() <= stamps.max() < 2.1e13:
        dates = pd.to_datetime(stamps.map("{:.0f}".format), format="%Y%m%d%H%M%S", errors="coerce")
        return dates if dates.count() == stamps.count() else stamps
    return stamps


def _assumed_unit(values: Array, column: str, notes: list[str]) -> str:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for unit in ("s", "ms", "us", "ns"):
        if _UNIX_TIME[0] < low * SECONDS[unit] and high * SECONDS[unit] < _UNIX_TIME[1]:
            notes.append(f"Column {column} is read as Unix time in {unit}; see `time_unit`.")
            return unit
    if _SPREADSHEET_DAYS[0] < low and high < min(_SPREADSHEET_DAYS[1], low + 1000):
        doubt = f"{low:.12g} in column {column} may be seconds, or a spreadsheet's count of days."
        raise TableError(f"{doubt} Set `time_unit` to 's' or 'd'.")
    step = pd.Series(values).diff().abs().median()
    if step >= 1000 and step % 86_400 and np.abs(step / _SLOW_STEPS - 1).min() > 0.001:
        doubt = f"Column {column} has no unit, and its step of {step:g} is odd for seconds."
        raise TableError(f"{doubt} Set `time_unit` to ns, us, ms or s.")
    notes.append(f"Column {column} has no unit and is read as seconds; see `time_unit`.")
    return "s"


def stated_unit(table: pd.DataFrame, column: Hashable) -> str:
    """Return the stated unit, or the one that ends a name such as "time_ms"."""
    last = words(column).rpartition(" ")[2]
    return unit_of(table, column) or (last if last in SECONDS else "")


def is_stamp(values: pd.Series) -> bool:
    return values.dtype.kind in "iufmM"


def as_floats(values: pd.Series) -> Array:
    floats: Array = values.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.where(np.isfinite(floats), floats, np.nan)
