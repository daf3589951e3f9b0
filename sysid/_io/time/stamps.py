"""Find the time column, and read it as seconds."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from sysid._core.typing import Array
from sysid._io.error import TableError, quote
from sysid._io.time.names import bare_name, unit_of
from sysid._io.units import SECONDS

_TIME_WORD = re.compile(
    r"^(t|ts|tt|tout|x value)( \w+)?$|\b(time|times|timestamp|datetime|date|elapsed|epoch|millis|"
    r"micros|seconds?|secs?|minutes|hours|zeit|uhrzeit|zeitstempel|temps|tiempo|tempo|tijd)\b|时间"
)
_UNIX_TIME = (1e9, 4e9)  # seconds: the years 2001 to 2096
_SPREADSHEET_DAYS = (36_526, 60_000)  # the years 2000 to 2064


def find_time(table: pd.DataFrame, used: list[Hashable], notes: list[str]) -> Hashable | None:
    """Return the column of dates, or one named or measured like time; None if there is none."""
    free = [column for column in table if column not in used and _is_stamp(table[column])]
    likely = [column for column in free if _looks_like_time(table, column)]
    if not likely:
        return None
    best = max(likely, key=lambda column: round(_share_rising(table[column]), 2))
    for other in likely:
        if re.fullmatch(rf"{re.escape(str(best))}_\d+", str(other)):
            _refuse_two_clocks(table, best, other)
    if len(likely) > 1:
        notes.append(
            f"Of {len(likely)} time columns, {quote(best)} is used. Set `time` for another."
        )
    return best  # type: ignore[no-any-return]


def guess_time(table: pd.DataFrame, used: list[Hashable], notes: list[str]) -> Hashable | None:
    """Return the first column, if it rises steadily."""
    first = table.columns[0]
    if first in used or not _is_stamp(table[first]) or _share_rising(table[first]) < 0.95:
        return None
    notes.append(
        f"Column {quote(first)} rises steadily and is taken for time. If it is not, set `time` to "
        "another column or to 'none'."
    )
    return first  # type: ignore[no-any-return]


def stated_dt(table: pd.DataFrame, notes: list[str]) -> float | None:
    """Return the sample time from a single number named Ts, dt or fs."""
    lone = [name for name in table if table[name].count() == 1 and not unit_of(table, name)]
    numbers = {name: table[name].dropna().iloc[0] for name in lone}
    for name, value in (table.attrs.get("scalars", {}) | numbers).items():
        if _is_rate(name) and isinstance(value, float | np.number) and 0 < value < np.inf:
            notes.append(f"The sample time comes from {name} = {value:g}. Set `dt` for another.")
            return 1 / float(value) if str(name).lower() == "fs" else float(value)
    return None


def to_seconds(table: pd.DataFrame, column: Hashable, unit: str | None, notes: list[str]) -> Array:
    """Return the stamps in seconds: from the first one for dates, otherwise as they are."""
    stamps = table[column]
    if not _is_stamp(stamps) or stamps.count() < 2:
        raise TableError(
            f"Column {quote(column)} holds no time stamps. Set `time` to another or to 'none'.",
            option="time",
        )
    stamps = _expand_compact_dates(stamps)
    if stamps.dtype.kind == "M":
        stamps = stamps - stamps.dropna().iloc[0]
    if stamps.dtype.kind == "m":
        return np.array(stamps / pd.Timedelta(seconds=1), dtype=np.float64)
    values = _floats(stamps)
    return values * _seconds_per_unit(unit or _time_unit(table, column), values, column, notes)


def _seconds_per_unit(unit: str, values: Array, column: Hashable, notes: list[str]) -> float:
    if unit.lower() in SECONDS:
        return SECONDS[unit.lower()]
    if unit:
        raise TableError(
            f"{quote(unit)} is no unit of time. Set `time_unit` to ns, us, ms, s, min, h or d.",
            option="time_unit",
        )
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for name in ("s", "ms", "us", "ns"):
        if _UNIX_TIME[0] < low * SECONDS[name] and high * SECONDS[name] < _UNIX_TIME[1]:
            notes.append(f"Column {quote(column)} is read as Unix time in {name}; see `time_unit`.")
            return SECONDS[name]
    if _SPREADSHEET_DAYS[0] < low and high < min(_SPREADSHEET_DAYS[1], low + 1000):
        raise TableError(
            f"{low:.12g} in column {quote(column)} may be seconds, or a spreadsheet's count of "
            "days. Set `time_unit` to 's' or 'd'.",
            option="time_unit",
        )
    notes.append(f"Column {quote(column)} has no unit and is read as seconds; see `time_unit`.")
    return 1.0


def _expand_compact_dates(stamps: pd.Series) -> pd.Series:
    """Read numbers such as 20240310101500 as dates."""
    if stamps.dtype.kind not in "iuf" or not 1.97e13 < stamps.min() <= stamps.max() < 2.1e13:
        return stamps
    dates = pd.to_datetime(stamps.map("{:.0f}".format), format="%Y%m%d%H%M%S", errors="coerce")
    return dates if dates.count() == stamps.count() else stamps


def _words(column: Hashable) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare_name(column))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def _time_unit(table: pd.DataFrame, column: Hashable) -> str:
    """Return the stated unit, or the one that ends a name such as "time_ms"."""
    last = _words(column).rpartition(" ")[2]
    return unit_of(table, column) or (last if last in SECONDS else "")


def _looks_like_time(table: pd.DataFrame, column: Hashable) -> bool:
    stamps, words = table[column], _words(column)
    if stamps.dtype.kind in "mM":
        return bool(stamps.count() > len(stamps) / 2)
    unit = _time_unit(table, column)
    if (unit and unit.lower() not in SECONDS) or not (unit or _TIME_WORD.search(words)):
        return False
    # "T" may be a temperature and "loop time" a duration, so the values must agree with the name.
    steps = np.diff(_floats(stamps.dropna()))
    rising, falling = np.sum(steps > 0), np.sum(steps < 0)
    if words in ("time", "timestamp", "zeit"):
        return bool(rising + falling)
    if not unit and (len(words) < 3 or words.startswith("t ")):
        return bool(rising > 0.9 * len(steps) and str(column).startswith("t"))
    return bool(min(rising, falling) < 0.1 * max(rising, falling))


def _refuse_two_clocks(table: pd.DataFrame, first: Hashable, second: Hashable) -> None:
    if table[first].dtype != table[second].dtype:
        return
    if (table[first] - table[second]).abs().max() > table[first].diff().abs().median() / 2:
        raise TableError(
            f"The time columns {quote(first)} and {quote(second)} differ, so a row's channels "
            "were not sampled together. To ignore that, set `time` to one of them.",
            option="time",
        )


def _is_rate(name: Hashable) -> bool:
    return str(name).lower() in ("ts", "dt", "fs")


def _is_stamp(values: pd.Series) -> bool:
    return values.dtype.kind in "iufmM"


def _floats(values: pd.Series) -> Array:
    floats: Array = values.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.where(np.isfinite(floats), floats, np.nan)


def _share_rising(stamps: pd.Series) -> float:
    known = stamps.dropna().to_numpy()
    return float(np.sum(known[1:] > known[:-1]) / max(len(stamps) - 1, 1))
