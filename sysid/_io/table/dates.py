"""Reads a column of dates or clock times.

pandas takes the format from the first row and the order of day and month with it, so the fields
are cut out here, and the whole column decides the order.
"""

import warnings
from collections import defaultdict
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sysid._core.typing import Array, Indices
from sysid._io.error import TableError, quote
from sysid._io.options import ReadOptions
from sysid._io.table.spellings import Spellings
from sysid._io.table.stamp_patterns import MONTHS, match_stamp

Fields: TypeAlias = dict[str, Array]
Dates: TypeAlias = NDArray[np.datetime64]

_DAY = 86400.0


def read_clock(column: Spellings, options: ReadOptions) -> Array:
    """Return seconds, counting on past midnight; NaN for a cell that is no clock time."""
    fields = _fields(column, dated=False)
    if "second" not in fields and "half" not in fields:
        if options.clock is None:
            raise TableError(
                f"{quote(column.first_stamp)} may be hours and minutes, or minutes and seconds. "
                "Set `clock` to 'h:m' or 'm:s'.",
                line=column.line_of(column.first_stamp),
                option="clock",
            )
        if options.clock == "m:s":
            fields["minute"], fields["second"] = fields.pop("hour"), fields["minute"]
    seconds = _seconds(fields)
    known = ~np.isnan(seconds)
    period = _DAY if "hour" in fields else 3600.0
    if np.all(seconds[known] < period):
        wraps = np.diff(seconds[known], prepend=0) < -period / 2
        seconds[known] += period * np.cumsum(wraps)
    return seconds


def read_dates(column: Spellings, options: ReadOptions, notes: list[str]) -> Dates:
    """Return dates, in UTC where they carry an offset; NaT for a cell that is no date."""
    fields = _fields(column, dated=True)
    readings = {order: _assemble(fields, order) for order in _orders(column, options)}
    n_valid = {order: np.sum(~np.isnat(dates)) for order, dates in readings.items()}
    best = {order: readings[order] for order in readings if n_valid[order] == max(n_valid.values())}
    if "zone" in fields:
        notes.append("Time stamps with an offset are converted to UTC.")
    first, *others = best.values()
    if all(np.array_equal(first, other, equal_nan=True) for other in others):
        return first
    return _settle_order(best, column, notes)


def _orders(column: Spellings, options: ReadOptions) -> list[str]:
    spans = match_stamp(column.first_stamp)
    width = {name: stop - start for name, (start, stop) in spans.items()}
    if width["a"] == 4:
        return ["ymd"]
    if "name" in spans:
        return ["ymd" if options.date_order == "ymd" and width["c"] == 2 else "dmy"]
    if options.date_order:
        return [options.date_order]
    if column.first_stamp[spans["mark"][0]] == ".":
        return ["dmy"]
    return ["dmy", "mdy"] if width["c"] == 4 else ["dmy", "mdy", "ymd"]


def _settle_order(readings: dict[str, Dates], column: Spellings, notes: list[str]) -> Dates:
    """Accept a reading in which the log runs on with no day left out, as its steps are certain."""
    doubt = f"{quote(column.first_stamp)} may be in the order {' or '.join(map(repr, readings))}."
    for order, dates in readings.items():
        steps = np.abs(np.diff(dates[~np.isnat(dates)]))
        if np.all(steps < np.timedelta64(1, "D")):
            notes.append(
                f"{doubt} It is read as {order!r}, which gives the right time steps but perhaps "
                "the wrong day. Set `date_order` to be sure."
            )
            warnings.warn(notes[-1], stacklevel=2)
            return dates
    raise TableError(
        f"{doubt} Set `date_order`.", line=column.line_of(column.first_stamp), option="date_order"
    )


def _fields(column: Spellings, dated: bool) -> Fields:
    """Cut out the fields, a whole spelling at a time; NaN where a cell lacks one."""
    fields: Fields = defaultdict(lambda: np.full(len(column.cells), np.nan))
    for example, rows in column.groups.items():
        spans = match_stamp(example)
        if not spans or ("a" in spans) != dated:
            continue
        codes = column.cells[rows].astype(str).view(np.uint32).reshape(len(rows), -1)
        fields["found"][rows] = 0
        for name, (start, stop) in spans.items():
            value = _field(name, example[start:stop].lower(), codes[:, start:stop])
            fields["b" if name == "name" else name][rows] = value
    return dict(fields)


def _field(name: str, example: str, codes: NDArray[np.uint32]) -> Any:
    if name == "name":
        return MONTHS.index(example) + 1
    if not example.isdigit():
        return {"a": 0, "p": 12, "+": 1, "-": -1}.get(example, 0)
    number = (codes - ord("0")) @ 10.0 ** np.arange(len(example) - 1, -1, -1)
    return number / 10 ** len(example) if name == "fraction" else number


def _seconds(fields: Fields) -> Array:
    def field(name: str) -> Array:
        return np.nan_to_num(fields.get(name, fields["found"]))

    hour = field("hour")
    if "half" in fields:
        hour = np.where(np.isnan(fields["half"]), hour, hour % 12 + field("half"))
    offset = field("sign") * (3600 * field("zone") + 60 * field("zone_minute"))
    seconds = 3600 * hour + 60 * field("minute") + field("second") + field("fraction") - offset
    valid = (field("second") <= 60) & ((field("minute") < 60) | ("hour" not in fields))
    valid &= (hour <= 24) | ("a" not in fields)
    return np.where(valid, seconds + fields["found"], np.nan)


def _assemble(fields: Fields, order: str) -> Dates:
    parts = {part: _whole(fields[name]) for part, name in zip(order, "abc", strict=True)}
    year, month, day = parts["y"], parts["m"], parts["d"]
    year = np.where(year < 100, (year + 31) % 100 + 1969, year)  # as POSIX: 69 to 68
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    seconds = _seconds(fields)
    valid = (month >= 1) & (month <= 12) & (days.astype(months.dtype) == months)
    dates = days + _whole(seconds * 1e6).astype("timedelta64[us]")
    return np.where(valid & ~np.isnan(seconds), dates, np.datetime64("NaT", "us"))


def _whole(values: Array) -> Indices:
    return np.rint(np.nan_to_num(values)).astype(np.int64)
