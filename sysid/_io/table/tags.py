"""Turns a historian's long table, with tag, time and value in each row, into a column per tag."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from sysid._io.error import MAX_COLUMNS, TableError, check_shape, listing, quote
from sysid._io.names import TIME_WORD, find_name
from sysid._io.options import ReadOptions
from sysid._io.table.cells import CellKind
from sysid._io.table.columns import SWITCHES, Column, read_column, read_signals
from sysid._io.time.summer import true_times
from sysid._io.units import words

_SOURCE = "tag|entity|variable|var|signal|channel|sensor|device|point|item|metric|measurement|node"
_TAG = rf"({_SOURCE}) ?(name|id|index|path)?|tags|name|id|field|topic|key|parameter"
_TAG_NUMBER = rf"({_SOURCE}) ?(id|index)|tag"
_VALUE = rf"(({_SOURCE}) )?(value|val|reading|wert|messwert|valeur|valor|valore|waarde)|state"
_VALIDITY = r"(is )?(good|valid)|validity"
_QUALITY = rf"(\w+ )?(quality|status|qualität)( code)?|{_VALIDITY}"
_UNIT = r"(\w+ )?(units?( of \w+)?|uom|einheit)"
_OPC_GOOD = 192
_OFTEN = 0.3  # of the rows
_LATE_ROWS = 10  # so many rows out of order may be corrections, and not a series


def read_tags(columns: list[Column], options: ReadOptions, notes: list[str]) -> list[Column]:
    """Return the time column and a column per tag, with no row where a tag has no entry."""
    qualities, units = _named(columns, _QUALITY), _named(columns, _UNIT)
    others = [column for column in columns if column not in qualities + units]
    if options.tags == "none" or (roles := _find_roles(others, options)) is None:
        return []
    tags, raw, values = roles
    clock, is_stamp = read_column(raw, options, notes), raw.kind(()) is CellKind.STAMP
    if is_stamp and clock.unit == "s" and (tags != tags.shift()).sum() == tags.nunique():
        # The rows are grouped by tag, so count the midnights for each tag separately.
        blocks = (replace(raw, cells=cells) for _, cells in raw.cells.groupby(tags, sort=False))
        clock.cells.update(pd.concat(read_column(block, options, []).cells for block in blocks))
    lost = clock.cells.isna() | tags.isna()
    tags, times = tags[~lost], clock.cells[~lost]
    if times.dtype.kind == "M" and not clock.is_utc:
        times, in_doubt = true_times(times, tags, notes)
        _note(notes, "Read as gaps: rows of the hour that comes twice", in_doubt)
        is_gap = in_doubt.reindex(lost.index, fill_value=False)
        values = [replace(column, cells=column.cells.mask(is_gap)) for column in values]
        # One row of each tag starts its gap. More would show a false rate.
        is_kept = ~in_doubt | ~tags.where(in_doubt).duplicated()
        tags, times = tags[is_kept], times[is_kept]
    is_early = times < times.groupby(tags).shift()
    if not is_stamp and 0.1 < is_early.mean() < 0.9 and not options.tags:
        return []  # these numbers are no time
    tags = _told_apart(tags, times, values[0].cells[tags.index], notes)
    _note(notes, "Left out: rows with no tag or no time", lost)
    _note(notes, "Sorted by time: rows that are older than their tag's last one", is_early)
    for quality in qualities:
        is_bad = _is_bad(quality)
        _note(notes, "Read as gaps: rows of bad quality", is_bad)
        if not is_bad.any() and quality.cells.nunique() > 1:
            notes.append(f"No code in {quality} is known to mean bad, so all rows are kept.")
        values = [replace(column, cells=column.cells.mask(is_bad)) for column in values]
    signals = read_signals([*_split(values, tags, units, notes)], options, notes)
    names = listing(column.name for column in signals)
    notes.append(f"Each row holds one tag, with its value in {values[0]}. The tags are {names}.")
    # A tag's second entry at a stamp gets a row of its own, since the stamps may only be rounded.
    rows = times.groupby([times, times.groupby([tags, times]).cumcount()]).ngroup()
    check_shape(rows.nunique(), len(signals))
    clock = replace(clock, number=1, name=clock.name or "time", cells=times.groupby(rows).first())
    return [clock, *(replace(column, cells=column.cells.rename(rows)) for column in signals)]


def _is_bad(quality: Column) -> pd.Series:
    """Mark the rows of bad quality, by the convention that the column's name and codes show."""
    codes = pd.to_numeric(quality.cells, errors="coerce")
    if _named([quality], _VALIDITY):
        return codes.eq(0) | quality.texts.str.lower().map(SWITCHES).eq(0)
    is_bad = quality.texts.str.match("(?i)bad|invalid|schlecht", na=False)
    if codes.eq(_OPC_GOOD).any():  # Ignition adds the codes from 512 to those of classic OPC
        return is_bad | codes.lt(64) | codes.between(512, 1023)
    # Where zero means good, OPC UA sets the highest of 32 bits, and Wonderware's quality is 1. A
    # status of 1 may also say that a pump runs.
    is_fault = codes.lt(0) | codes.ge(2**31) | (codes.eq(1) & ("status" not in words(quality.name)))
    return is_bad | (is_fault & (codes.eq(0).mean() > 0.5))


def _told_apart(
    tags: pd.Series, times: pd.Series, values: pd.Series, notes: list[str]
) -> pd.Series:
    """Number the series that share a tag. Sorted by time, their rows would take turns."""
    before = times.groupby(tags).shift()
    restarts = min(times < before, times > before, key=np.sum)  # a log may be newest first
    numbers = restarts.groupby(tags).cumsum() + 1
    rows = pd.DataFrame({"tag": tags, "time": times, "value": values, "series": numbers})
    # Exports that overlap repeat their rows exactly.
    rows = rows.drop_duplicates(["tag", "time", "value"]).sort_values("time", kind="stable")
    turns = rows.groupby("tag").series.diff().ne(0).groupby([rows.tag, rows.series])
    is_apart = (turns.mean() > _OFTEN) & (turns.sum() > _LATE_ROWS)
    is_shared = tags.map(is_apart.groupby("tag").any())
    _note(notes, "Numbered: rows of several series under one tag", is_shared)
    return tags.mask(is_shared, tags[is_shared] + "_" + numbers[is_shared].astype(str))


def _split(
    values: list[Column], tags: pd.Series, units: list[Column], notes: list[str]
) -> Iterator[Column]:
    groups = tags.groupby(tags, sort=False).groups.items()
    for number, ((tag, lines), source) in enumerate(product(groups, values), start=2):
        unit = {text for column in units for text in column.cells[lines].dropna().unique()}
        if len(unit) > 1:
            raise TableError(f"{quote(tag)} is logged in {listing(unit)}. Convert it to one unit.")
        name = f"{tag}.{source.name or source.number}" if values[1:] else tag
        column = Column(
            number, name, source.cells[lines], "".join(map(str, unit)).strip() or source.unit
        )
        # In place of a number, a historian writes words such as "I/O Timeout".
        if column.cells.dtype.kind == "O" and column.kind(()) is CellKind.NUMBER:
            texts = column.texts.str.lower()
            is_fault = texts.str.match(r"[a-z][^\d]+$", na=False) & ~texts.isin([*SWITCHES, "inf"])
            _note(notes, f"Read as gaps: words among the values of {quote(name)}", is_fault)
            column = replace(column, cells=column.cells.mask(is_fault))
        yield column


def _find_roles(
    columns: list[Column], options: ReadOptions
) -> tuple[pd.Series, Column, list[Column]] | None:
    """Return the tag of each row, the time column and the columns of values."""
    kinds = {column: column.kind(options.missing) for column in columns}
    # Many values may be text, such as the modes of a controller.
    kinds |= {
        column: CellKind.NUMBER
        for column in _named(columns, _VALUE)
        if column.sample()[CellKind.NUMBER]
    }
    texts, stamps, numbers = (
        [column for column in columns if kinds[column] is kind]
        for kind in (CellKind.TEXT, CellKind.STAMP, CellKind.NUMBER)
    )
    labels = [*filter(_repeats, _named(numbers, _TAG_NUMBER) + _named(texts, _TAG) + texts)]
    if options.tags is not None:
        by_name = {column.name or f"column{column.number}": column for column in columns}
        places = {name: column.number for name, column in by_name.items()}
        labels = [by_name[find_name(places, options.tags, "tags")]]
    numbers = [column for column in numbers if column not in labels]
    clocks = stamps + _named(numbers, f".*({TIME_WORD}).*") or numbers[: len(numbers) == 2]
    numbers = [column for column in numbers if column not in clocks]
    if not (labels and clocks and numbers):
        if options.tags is not None:
            raise TableError("`tags` needs a column of times and one of values.")
        return None
    # A stamp that hardly changes, such as the start of a query, is not the clock.
    most = max(clock.cells.nunique() for clock in clocks)
    clocks = [clock for clock in clocks if 2 * clock.cells.nunique() >= most]
    tags, times, named = labels[0].texts, clocks[0].cells, _named(numbers, _VALUE)
    for label in labels[1:]:  # a tag may have parts, such as a device and its field
        is_part = _named([label], _TAG) or times.groupby(tags).nunique().sum() < len(tags) / 1.5
        if is_part and (joined := tags + "." + label.texts).nunique() > tags.nunique():
            tags = joined
    # A wide log may have a column of labels too, for its runs or modes. Those come in stretches.
    changes, is_tag = (
        tags != tags.shift(),
        _named(labels[:1], _TAG if times.is_unique else f"{_TAG}|"),
    )
    if numbers[1:]:
        is_long = (is_tag and len(named) == 1) or (changes & times.duplicated()).mean() > _OFTEN
    else:
        is_long = is_tag or named or changes.mean() > _OFTEN
    values = named if len(named) == 1 else numbers
    return (tags, clocks[0], values) if is_long or options.tags else None


def _named(columns: list[Column], pattern: str) -> list[Column]:
    return [column for column in columns if re.fullmatch(pattern, words(column.name))]


def _repeats(column: Column) -> bool:
    most = min(len(column.cells) / 2, MAX_COLUMNS)
    return bool(column.cells.isna().mean() < 0.1 and 1 < column.cells.nunique() <= most)


def _note(notes: list[str], what: str, rows: pd.Series) -> None:
    if rows.any():
        notes.append(f"{what}, {rows.sum()} in all, from line {rows.idxmax()}.")
