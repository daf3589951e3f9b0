"""Undoes the changes to and from summer time in stamps that name no zone.

A log shows a change as an hour that comes twice, or that is left out. This counts only if the
clocks of some time zone did change at that very hour.
"""

from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from sysid._io.time.grid import RARE

_ZERO, _MINUTE, _HOUR = (pd.Timedelta(minutes=count) for count in (0, 1, 60))
_COUNT_TOLERANCE = 0.15  # a step need not divide the hour, so the hours of an even log differ


def true_times(stamps: pd.Series, tags: pd.Series, notes: list[str]) -> tuple[pd.Series, pd.Series]:
    """Return the stamps with clock changes undone, and a mask of those that stay ambiguous."""
    steps = stamps.groupby(tags).diff()
    if (steps < _ZERO).mean() > 1 - 2 * RARE:  # newest first
        times, in_doubt = true_times(stamps[::-1], tags[::-1], notes)
        return times[::-1], in_doubt[::-1]
    hours, is_twice = stamps.dt.floor("h"), pd.concat([stamps, tags], axis=1).duplicated()
    # A shorter step back is a late row, and a longer one begins another export or series.
    is_set_back = steps.between(-_HOUR, -_MINUTE) | stamps.diff().between(-_HOUR, -_MINUTE)
    is_set_back &= (steps < _ZERO).mean() < RARE
    repeated = {*hours[is_set_back], *_hours_of_duplicates(is_twice, hours), *_full_hours(hours)}
    changes = [(hour, _HOUR) for hour in repeated] + [(hour, -_HOUR) for hour in _skipped(stamps)]
    times, in_doubt = stamps.copy(), pd.Series(False, stamps.index)
    for hour, shift in sorted(change for change in changes if _is_set_back_somewhere(*change)):
        is_inside, is_later = hours == hour, hours > hour
        inside, owners = stamps[is_inside], tags[is_inside]
        if is_set_back[is_inside].any():
            is_later[is_inside], in_doubt[is_inside] = _second_passes(inside, owners)
        elif inside.max() - inside.min() < _MINUTE:  # an hourly log
            is_later[is_inside] = owners.duplicated()
        else:  # the two passes are sorted into each other, and nothing tells them apart
            in_doubt |= is_inside
        times[is_later] += shift
        notes.append(f"The clocks change at {hour}. Later times stay on the clock before that.")
    return times, in_doubt


def _hours_of_duplicates(is_twice: pd.Series, hours: pd.Series) -> pd.Index:
    """Return the single hours in which stamps repeat. Coarse stamps repeat in all hours."""
    repeats = is_twice.groupby(hours).mean() > RARE
    beside = repeats.shift(1, fill_value=False) | repeats.shift(-1, fill_value=False)
    return repeats.index[repeats & ~beside]


def _full_hours(hours: pd.Series) -> pd.Index:
    """Return the hours that have twice as many rows as each of those around them."""
    counts, errors = hours.value_counts(), []
    for step in (-3, -2, -1, 1, 2, 3):
        beside = counts.index + step * _HOUR
        error = counts / 2 / counts.reindex(beside, fill_value=0).to_numpy() - 1
        # The log covers its first and its last hour only in part.
        errors.append(error.abs().where((hours.min() < beside) & (beside < hours.max())))
    around = pd.concat(errors, axis=1)
    return counts.index[(around.max(axis=1) < _COUNT_TOLERANCE) & (around.count(axis=1) > 1)]


def _skipped(stamps: pd.Series) -> pd.DatetimeIndex:
    """Return the last whole hour of each silence that is one hour longer than a usual one."""
    times = pd.DatetimeIndex(stamps.dropna().unique()).sort_values()
    if len(times) <= 10:
        return times[:0]
    silences, hours = np.diff(times), times[1:].floor("h") - _HOUR
    longest = 1.5 * np.quantile(silences, 0.99, method="lower")
    return hours[(times[:-1] < hours) & (longest < silences) & (silences <= longest + _HOUR)]


def _second_passes(stamps: pd.Series, tags: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Mark the rows of one hour that come after the clock was set back, and those in doubt."""
    is_back = stamps.diff() < _ZERO
    if is_back.sum() == 1 and (tags != tags.shift()).sum() > tags.nunique():  # tags take turns
        return is_back.cummax(), pd.Series(False, stamps.index)
    backs = (stamps.groupby(tags).diff() < _ZERO).groupby(tags)
    return backs.cummax(), ~backs.transform("any")


def _is_set_back_somewhere(hour: pd.Timestamp, shift: pd.Timedelta) -> bool:
    """Tell whether some zone's clocks went back by ``shift`` at this hour; forward if negative."""
    before, after = (hour.to_pydatetime().replace(fold=fold) for fold in (0, 1))
    return any(zone.utcoffset(before) == zone.utcoffset(after) + shift for zone in _zones())


@cache
def _zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in available_timezones()]
