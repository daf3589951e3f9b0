"""The usual spellings of dates and clock times."""

import re

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?P<name>{'|'.join(MONTHS)})[a-z]{{0,6}}"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? +)?"
_SECOND = r"(?P<second>\d\d?)(?:[.,:](?P<fraction>\d{1,12}))?"
_CLOCK = rf"(?P<hour>\d\d?):(?P<minute>\d\d?)(?::{_SECOND})?(?: ?(?P<half>[ap])m)?"
_ZONE = r"(?: ?(?:z|utc|gmt))?(?: ?(?P<sign>[+-])(?P<zone>\d\d)(?::?(?P<zone_minute>\d\d))?)?"

_DATES = (
    r"(?P<a>\d{4}|\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<c>\d{4}|\d\d?)",
    rf"(?P<a>\d{{4}}|\d\d?)[-./ ]{{0,2}}{_MONTH}[-./, ]{{0,2}}(?P<c>\d{{4}}|\d\d)",
    rf"{_MONTH}[-./ ]{{1,2}}(?P<a>\d\d?)[-/, ]{{1,2}}(?P<c>\d{{4}})",
)


_PATTERNS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        *(rf"{_WEEKDAY}{date}(?:[T_, -]{{1,3}}{_CLOCK}{_ZONE})?" for date in _DATES),
        rf"{_WEEKDAY}{_MONTH} +(?P<a>\d\d?) {_CLOCK} (?P<c>\d{{4}})",
        rf"(?P<a>\d{{4}})(?P<b>\d\d)(?P<c>\d\d)[T_ -](?P<hour>\d\d):?(?P<minute>\d\d):?{_SECOND}z?",
        _CLOCK.replace(r"<hour>\d\d?", r"<hour>\d{1,4}"),
        r"(?P<minute>\d{1,4}):(?P<second>\d\d)[.,](?P<fraction>\d{1,12})",
    )
]


def match_stamp(cell: str) -> dict[str, tuple[int, int]]:
    """Return where each field of a date or a clock time lies; nothing if the cell is neither."""
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(cell):
            return {name: match.span(name) for name, text in match.groupdict().items() if text}
    return {}


def is_date(cell: str) -> bool:
    return "a" in match_stamp(cell)
