"""Recognise dates and clock times, and read a column of them.

Left alone, pandas takes the format from the first row, and the order of day and month with it. It
also reads names by the locale of the process. So it is given the fields as numbers, and the whole
column decides their order.
"""

import re

import numpy as np
import pandas as pd

from sysid._core.findings import Finding
from sysid._core.warnings import announce
from sysid._io.error import TableError, quote
from sysid._io.options import ReadOptions

_DAY = pd.Timedelta(days=1)
_MONTH_NAMES = "jan feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez"
_MONTHS = _MONTH_NAMES.split()
#: The hours by which a zone is ahead of UTC.
_ZONES = {
    name: hours
    for names, hours in {
        "bst cet mez west": 1,
        "cest eet mesz": 2,
        "eest msk": 3,
        "jst kst": 9,
        "aest": 10,
        "aedt": 11,
        "z utc gmt wet": 0,
        "edt": -4,
        "est cdt": -5,
        "cst mdt": -6,
        "mst pdt": -7,
        "pst": -8,
    }.items()
    for name in names.split()
}
# Fields are named by their letters in `strftime`.
_MONTH = rf"(?P<b>{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_WEEKDAY = r"(?:(?P<a>mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? +)?"
_SECOND = r"(?P<S>\d\d?)(?:[.,:](?P<f>\d{1,12}))?"
_CLOCK = rf"(?P<H>\d\d?):(?P<M>\d\d?)(?::{_SECOND})?(?: ?(?P<p>[ap]m))?"
_ZONE = rf"(?: ?(?P<Z>{'|'.join(_ZONES)}))?(?: ?(?P<z>[+-]\d\d)(?::?(?P<z_minutes>\d\d))?)?"
_COMPACT = r"(?P<first>\d{4})(?P<middle>\d\d)(?P<last>\d\d)"
# The whole column decides which of `first`, `middle` and `last` is the day, month and year.
_DATES = (
    r"(?P<first>\d{4}|\d\d?)(?P<mark>[-/.])(?P<middle>\d\d?)(?P=mark)(?P<last>\d{4}|\d\d?)",
    rf"(?P<first>\d{{4}}|\d\d?)[-./ ]{{0,2}}{_MONTH}[-./, ]{{0,2}}(?P<last>\d{{4}}|\d\d)",
    rf"{_MONTH}[-./ ]{{1,2}}(?P<first>\d\d?)[-/, ]{{1,2}}(?P<last>\d{{4}})",
)
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        *(rf"{_WEEKDAY}{date}(?:[T_, -]{{1,3}}{_CLOCK}{_ZONE})?" for date in _DATES),
        rf"{_WEEKDAY}{_MONTH} +(?P<first>\d\d?) {_CLOCK} (?P<last>\d{{4}})",
        rf"{_COMPACT}[T_ -](?P<H>\d\d):?(?P<M>\d\d):?{_SECOND}(?P<Z>z)?",
        "-?" + _CLOCK.replace(r"<H>\d\d?", r"<H>\d{1,4}"),
        r"-?(?P<M>\d{1,4}):(?P<S>\d\d)[.,](?P<f>\d{1,12})",
    )
]


def match_stamp(cell: str) -> dict[str, slice]:
    """Return where each field of a date or a clock time lies; nothing if the cell is neither."""
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(cell):
            return {name: slice(*match.span(name)) for name in pattern.groupindex if match[name]}
    return {}


def is_date(cell: str) -> bool:
    return "first" in match_stamp(cell)


def read_time_of_day(stamps: dict[str, pd.Series], options: ReadOptions) -> pd.Series:
    """Return clock times as seconds, which keep rising past midnight."""
    clocks = {example: cells for example, cells in stamps.items() if not is_date(example)}
    first, fields = next(iter(clocks)), set().union(*map(match_stamp, clocks))
    is_short = not fields & {"S", "p"}
    if is_short and options.clock is None:
        doubt = f"{quote(first)} may be hours and minutes, or minutes and seconds."
        raise TableError(f"{doubt} Set `clock` to 'h:m' or 'm:s'.", line=clocks[first].index[0])
    seconds = pd.concat([_seconds(*spelling) for spelling in clocks.items()]).sort_index().dropna()
    period = 86400 if "H" in fields else 3600
    if is_short and options.clock == "m:s":
        seconds, period = seconds / 60, 3600
    if seconds.between(0, period, inclusive="left").all():
        way = -1 if (seconds.diff() % period).median() > period / 2 else 1  # newest row first
        seconds += way * period * (way * seconds.diff() < -period / 2).cumsum()
    return seconds


def _seconds(example: str, cells: pd.Series) -> pd.Series:
    spans = match_stamp(example)
    hours, minutes, seconds, digits = (
        cells.str[spans[name]].astype(float) if name in spans else 0 for name in "HMSf"
    )
    if "p" in spans:
        hours = hours % 12 + 12 * (example[spans["p"]].lower() == "pm")
    fraction = digits / 10 ** len(example[spans.get("f", slice(0))])
    total = 3600 * hours + 60 * minutes + seconds + fraction
    valid = (seconds <= 60) & ((minutes < 60) | ("H" not in spans))
    return pd.Series(-total if example.startswith("-") else total, cells.index).where(
        pd.Series(valid, cells.index)
    )


def read_dates(stamps: dict[str, pd.Series], options: ReadOptions, notes: list[str]) -> pd.Series:
    """Return dates, in UTC where they carry an offset."""
    dates = {example: cells for example, cells in stamps.items() if is_date(example)}
    example = next(iter(dates))
    if any(np.any(_offset(*spelling)) for spelling in dates.items()):
        notes.append("Time stamps with an offset are converted to UTC.")
    readings = {
        order: pd.concat([_parse(*spelling, order) for spelling in dates.items()]).sort_index()
        for order in _orders(example, options)
    }
    most = max(reading.count() for reading in readings.values())
    best = {order: reading for order, reading in readings.items() if reading.count() == most}
    first, *others = best.values()
    if all(map(first.equals, others)):
        return first
    # If one order gives no step of a day or more, its time steps are certain.
    doubt = f"{quote(example)} may be in the order {' or '.join(map(repr, best))}."
    for order, reading in best.items():
        if not (reading.sort_values().diff() >= _DAY).any():
            effect = "which gives the right time steps but perhaps the wrong day"
            notes.append(f"{doubt} It is read as {order!r}, {effect}. Set `date_order` to be sure.")
            announce(Finding("sampling", "warning", notes[-1], ""), UserWarning)
            return reading
    raise TableError(f"{doubt} Set `date_order`.", line=first.index[0])


def _orders(example: str, options: ReadOptions) -> list[str]:
    fields = {name: example[span] for name, span in match_stamp(example).items()}
    if len(fields["first"]) == 4:
        return ["ymd"]
    if "b" in fields:
        return ["ymd" if options.date_order == "ymd" and len(fields["last"]) == 2 else "dmy"]
    if options.date_order or fields["mark"] == ".":
        return [options.date_order or "dmy"]
    return ["dmy", "mdy"] if len(fields["last"]) == 4 else ["dmy", "mdy", "ymd"]


def _parse(example: str, cells: pd.Series, order: str) -> pd.Series:
    """Read cells that are spelled like the example; NaT for those that are no date."""
    spans = match_stamp(example)
    fields = {
        {"d": "day", "m": "month", "y": "year"}[letter]: cells.str[spans[name]].astype(int)
        for name, letter in zip(("first", "middle", "last"), order, strict=True)
        if name in spans
    }
    if "b" in spans:
        name = example[spans["b"]].lower()
        fields["month"] = next(n for n, month in enumerate(_MONTHS, 1) if name in month.split("|"))
    years = fields["year"]
    fields["year"] = years.mask(years < 100, 1969 + (years - 69) % 100)
    days = pd.to_datetime(pd.DataFrame(fields), errors="coerce").dt.as_unit("us")
    seconds = _seconds(example, cells)
    seconds = seconds.where(seconds < 25 * 3600) - _offset(example, cells)  # a day may end at 24:00
    return days + pd.to_timedelta((1e6 * seconds).round(), "us").dt.as_unit("us")


def _offset(example: str, cells: pd.Series) -> pd.Series | int:
    """Return the seconds by which the stamps are ahead of UTC."""
    spans = match_stamp(example)
    if "z" not in spans:
        return 3600 * _ZONES.get(example[spans.get("Z", slice(0))].lower(), 0)
    hours = cells.str[spans["z"]].astype(int)
    minutes = cells.str[spans["z_minutes"]].astype(int) if "z_minutes" in spans else 0
    return 3600 * hours + 60 * minutes * (-1 if example[spans["z"]][0] == "-" else 1)
