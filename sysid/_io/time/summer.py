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
    repeated = {*hours[is_set_back], *_hours_of_duplicates(is_twice, hours)}
    changes = [(hour, _HOUR) for hour in repeated] + [(hour, -_HOUR) for hour in _skipped(stamps)]
    times, in_doubt = stamps.copy(), pd.Series(False, stamps.index)
    for hour, shift in sorted(change for change in changes if _is_set_back_somewhere(*change)):
        is_inside, is_later = hours == hour, hours > hour
        if is_set_back[is_inside].any():
            is_later[is_inside] = _second_passes(stamps[is_inside], tags[is_inside])
        elif stamps[is_inside].nunique() == 1:  # an hourly log
            is_later |= is_inside & is_twice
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


def _skipped(stamps: pd.Series) -> pd.DatetimeIndex:
    """Return the last whole hour of each silence that is one hour longer than a usual one."""
    times = pd.DatetimeIndex(stamps.dropna().unique()).sort_values()
    if len(times) <= 10:
        return times[:0]
    silences, hours = np.diff(times), times[1:].floor("h") - _HOUR
    longest = 1.5 * np.quantile(silences, 0.99, method="lower")
    return hours[(times[:-1] < hours) & (longest < silences) & (silences <= longest + _HOUR)]


def _second_passes(stamps: pd.Series, tags: pd.Series) -> pd.Series:
    """Mark the rows of one hour that come after the clock has been set back."""
    is_back = stamps.diff() < _ZERO
    if is_back.sum() == 1 and (tags != tags.shift()).sum() > tags.nunique():  # tags take turns
        return is_back.cummax()
    return (stamps.groupby(tags).diff() < _ZERO).groupby(tags).cummax()


def _is_set_back_somewhere(hour: pd.Timestamp, shift: pd.Timedelta) -> bool:
    """Tell whether some zone's clocks went back by ``shift`` at this hour; forward if negative."""
    before, after = (hour.to_pydatetime().replace(fold=fold) for fold in (0, 1))
    return any(zone.utcoffset(before) == zone.utcoffset(after) + shift for zone in _zones())


@cache
def _zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in available_timezones()]
