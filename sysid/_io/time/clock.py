"""Chooses the column that tells the time, by its values, its name and the file's header."""

import re
from collections.abc import Hashable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from sysid._io.error import TableError, quote
from sysid._io.names import TIME_WORD, bare_name, find_column
from sysid._io.time.grid import JITTER
from sysid._io.time.stamps import as_floats, is_stamp, stated_unit
from sysid._io.units import SECONDS, sample_time, words

_PLAIN_TIME = r"t|tout|zeit|date|(date ?)?time( ?stamp)?"
_DURATION = (
    r"\b(on|off|up|run|running|runtime|operating|cpu|total|remaining|step|cycle|loop)\b|^betriebs"
)
_UNITS = ("s", "ms", "us", "ns", "min", "h", "d")


class Clock(NamedTuple):
    """The time column and the stated sample time, if any, and the time unit that these imply."""

    column: Hashable | None
    dt: float | None
    unit: str | None = None


class _Claim(IntEnum):
    """How strongly a column's name and place say that it is the clock."""

    NONE = 0
    #: It rises and comes first, but its name does not suggest time.
    PLACE = 1
    #: Such as "on time", which counts only while a motor runs.
    DURATION = 2
    #: A time of some kind, or the first column with no name.
    LIKELY = 3
    PLAIN = 4


def find_clock(
    table: pd.DataFrame, used: list[Hashable], time: object, dt: float | None, notes: list[str]
) -> Clock:
    """Find the time column and the sample time.

    ``time`` and ``dt`` are the user's options. The ``used`` columns are signals, and not time.
    """
    if str(time).lower() == "none" and time is not None:
        return Clock(None, dt or _stated_dt(table, used, notes))
    free = [name for name in table if name not in used and is_stamp(table[name])]
    claims = {name: claim for name in free if (claim := _claim(table, name))}
    stated = next(iter(_stated_steps(table, used).values()), None)
    if time is not None:
        column = find_column(table, time, "time")
    elif (column := _best(table, claims, stated, notes)) is not None:
        is_named = _is_named_like_time(table, column)
        is_refuted = stated and not _unit_for(table, column, stated)
        if (dt or is_refuted) and not is_named:
            column = None
        elif not is_named:
            advice = "If it is not, set `time` to another column or to 'none'."
            notes.append(f"Column {quote(column)} rises steadily and is taken for time. {advice}")
    if column is not None:
        return Clock(column, dt, _unit_for(table, column, stated))
    if not (dt := dt or _stated_dt(table, used, notes)):
        notes.append("No time column is found, so the rows are taken as even. Set `time` or `dt`.")
    return Clock(None, dt)


def is_time(table: pd.DataFrame, column: Hashable) -> bool:
    """Tell whether a column is named or measured like time, and has values to match."""
    return is_stamp(table[column]) and _is_named_like_time(table, column)


def _best(
    table: pd.DataFrame, claims: dict[Hashable, _Claim], stated: float | None, notes: list[str]
) -> Hashable | None:
    def evidence(column: Hashable) -> tuple[bool, bool, float, int]:
        agrees = _unit_for(table, column, stated) is not None
        is_claimed = claims[column] > _Claim.PLACE
        return is_claimed, agrees, round(_share_rising(table[column]), 1), claims[column]

    if not claims:
        return None
    most = max(map(evidence, claims))
    best, *rivals = sorted(
        (column for column in claims if evidence(column) == most),
        key=lambda column: (-_share_rising(table[column]), not _seconds_per_unit(table, column)),
    )
    if claims[best] is _Claim.DURATION and table[best].diff().eq(0).any():
        doubt = f"{quote(best)} stands still at times, so it may count only while something runs."
        raise TableError(f"{doubt} Set `time` to 'none' and give `dt`, or set it to this column.")
    # Some scopes write a time column for each channel, and joined files have one each.
    twin = rf"(.+\.)?{re.escape(str(best).rpartition('.')[2])}([_.]\d+)?"
    for other in claims:
        if re.fullmatch(twin, str(other)) and table[other].dtype == table[best].dtype:
            apart = (table[best] - table[other]).abs().max()
            if apart > table[best].diff().abs().median() / 2:
                raise TableError(
                    f"The time columns {quote(best)} and {quote(other)} differ. If your signals "
                    "share one of them, set `time`. Otherwise save the log as rows of tag, time "
                    "and value."
                )
    for other in rivals:
        if not _keep_pace(table, best, other):
            doubt = (
                f"{quote(best)} and {quote(other)} may each be the time, but their steps differ."
            )
            raise TableError(f"{doubt} Set `time` to one of them.")
    if (count := sum(claim > _Claim.PLACE for claim in claims.values())) > 1:
        notes.append(f"Of {count} time columns, {quote(best)} is used; see `time`.")
    return best


def _claim(table: pd.DataFrame, column: Hashable) -> _Claim:
    stamps, name = table[column], words(bare_name(table, column))
    if _is_named_like_time(table, column):
        if stamps.dtype.kind in "mM" or re.fullmatch(rf"({_PLAIN_TIME})( \w{{1,3}})?", name):
            return _Claim.PLAIN
        return _Claim.DURATION if re.search(_DURATION, name) else _Claim.LIKELY
    if _share_rising(stamps) < 0.95:
        return _Claim.NONE
    steps = np.diff(as_floats(stamps.dropna()))
    is_even = np.std(steps) < JITTER * np.mean(steps)
    # Time comes first in a table, and in a matrix, which need not be the first variable.
    if not (column == table.columns[0] or (str(column).endswith("_1") and is_even)):
        return _Claim.NONE
    is_unnamed = re.fullmatch(r"column1|index|unnamed 0", name) and np.median(steps) != 1
    return _Claim.LIKELY if is_unnamed and is_even else _Claim.PLACE


def _is_named_like_time(table: pd.DataFrame, column: Hashable) -> bool:
    stamps, name = table[column], words(bare_name(table, column))
    if stamps.dtype.kind in "mM":
        return bool(stamps.count() > len(stamps) / 2)
    unit = stated_unit(table, column)
    if (unit and unit.lower() not in SECONDS) or not (unit or re.search(TIME_WORD, name)):
        return False
    # "T" may be a temperature and "loop time" a duration, so the values must agree with the name.
    steps = np.diff(as_floats(stamps.dropna()))
    rising, falling = np.sum(steps > 0), np.sum(steps < 0)
    if name in ("time", "timestamp", "zeit"):
        return bool(rising + falling)
    if not unit and (len(name) < 3 or name.startswith("t ")):
        return bool(rising > 0.9 * len(steps) and str(column).startswith("t"))
    return bool(min(rising, falling) < 0.1 * max(rising, falling))


def _share_rising(stamps: pd.Series) -> float:
    known = stamps.dropna().to_numpy()
    return float(np.sum(known[1:] > known[:-1]) / max(len(stamps) - 1, 1))


def _step(stamps: pd.Series) -> float:
    """Return the usual step: in seconds for dates, and otherwise in the column's own numbers."""
    steps = stamps.dropna().diff().abs()
    steps = steps.dt.total_seconds() if steps.dtype.kind == "m" else steps
    # A mean, because rounded stamps step unevenly. Pauses stay out of it.
    return float(steps[steps <= 3 * steps[steps > 0].median()].mean())


def _seconds_per_unit(table: pd.DataFrame, column: Hashable) -> float | None:
    is_date = table[column].dtype.kind in "mM"
    return 1.0 if is_date else SECONDS.get(stated_unit(table, column).lower())


def _unit_for(table: pd.DataFrame, column: Hashable, dt: float | None) -> str | None:
    """Return the unit in which a column steps by ``dt`` seconds, if it can have that unit."""
    if not (dt and is_stamp(table[column])):
        return None
    known, step = _seconds_per_unit(table, column), _step(table[column])
    units = (unit for unit in _UNITS if known in (None, SECONDS[unit]))
    return next((unit for unit in units if abs(step * SECONDS[unit] / dt - 1) < 0.05), None)


def _keep_pace(table: pd.DataFrame, first: Hashable, second: Hashable) -> bool:
    known = _seconds_per_unit(table, first)
    sizes = [known] if known else [SECONDS[unit] for unit in _UNITS]
    return any(_unit_for(table, second, size * _step(table[first])) for size in sizes)


def _stated_steps(table: pd.DataFrame, used: list[Hashable]) -> dict[str, float]:
    """Return the sample times that scalars such as Ts or fs state, preferring the signals' own."""
    lone = [name for name in table.select_dtypes("floating") if table[name].count() == 1]
    numbers = table.attrs.get("scalars", {}) | {str(name): table[name].max() for name in lone}
    stated = {name: dt for name, value in numbers.items() if (dt := sample_time(name, value))}
    owners = {name: name[: name.rfind(".") + 1] for name in stated}  # such as a structure
    theirs = [n for n in stated if owners[n] and any(f"{c}.".startswith(owners[n]) for c in used)]
    names = theirs or [name for name in stated if not owners[name]][:1] or list(stated)
    steps = {name: stated[name] for name in names}
    return steps if theirs or _are_equal(steps) else {}


def _are_equal(steps: dict[str, float]) -> bool:
    return bool(steps) and max(steps.values()) < 1.01 * min(steps.values())


def _stated_dt(table: pd.DataFrame, used: list[Hashable], notes: list[str]) -> float | None:
    if not (steps := _stated_steps(table, used)):
        return None
    if not _are_equal(steps):
        fastest, slowest = min(steps.values()), max(steps.values())
        raise TableError(f"The signals are sampled apart, every {fastest:g} and {slowest:g} s.")
    name, dt = next(iter(steps.items()))
    notes.append(f"The sample time, {dt:g} s, comes from {quote(name)}; see `dt`.")
    return dt
