"""The names and units above the data."""

import re
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest

from sysid._io.error import TableError, quote
from sysid._io.table.cells import VALUES, is_ambiguous
from sysid._io.table.grid import Grid
from sysid._io.table.rows import Row, Rows
from sysid._io.units import SECONDS, sample_time, unit_in

_REACH = 6  # rows between the names and the data
_PREAMBLE = 500  # lines that are searched for settings
_SETTING = re.compile(r"([^\d:=]+?)[ :=]+(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?) ?([^\W\d]\S*)?(?: |$)")
_CUT = re.compile(r"(?<![\d.])\d+,(\d+(,|$)|\d{3}\.)")  # perhaps one number, in two cells
_UNITS_TITLE = re.compile(r"(?!horizontal|x).*unit", re.IGNORECASE)
_BY_NUMBER = "Or set `header` to 0, and choose the columns by number."


@dataclass
class Header:
    """Names and units by column, and the lines that they are on."""

    lines: list[int] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)


def find_header(rows: Rows, above: list[int]) -> Header:
    """Find the header among the lines above the data, given nearest first."""
    labels: dict[int, list[str]] = {}
    for line in above:
        row, cells = rows.classify(line), rows.labels(line)
        # Channel names may be numbers. Only a row of units below shows that they are names.
        below = rows.signal_cells(labels.get(line + 1, []))
        numbered = row is Row.MIXED and below[0] in SECONDS and None not in map(unit_in, below)
        if len(labels) == _REACH or not (numbered or row in (Row.LABELS, Row.COMMENT)):
            break
        if row is Row.LABELS and all(rows.kind(cell) in VALUES for cell in cells):
            break  # a row of another table, with another separator
        if any(character.isalnum() for character in "".join(cells)) or "%" in cells:
            labels[line] = cells
    for lower, upper in pairwise(labels):
        if _are_units(rows, labels[lower]) and _are_names(rows, labels[upper]):
            return Header([upper, lower], labels[upper], _units(labels[lower]))
    named = [line for line, cells in labels.items() if _are_names(rows, cells)]
    if not named:
        _refuse_too_few_names(rows, labels)
        return Header()
    # The nearest wins, but a comment or a row that says "Avg, Avg, Avg" is the last resort.
    alike = {line: _are_alike(rows.signal_cells(labels[line])) for line in named}
    line = min(named, key=lambda line: (rows.grid.is_comment(line), alike[line]))
    # Under several rows of names, pandas gives the name of the first column a row of its own.
    first, *rest = next(iter(labels.values()))
    names = [first, *labels[line][1:]] if rest and not any(rest) else labels[line]
    return Header([line], names, _units_in_preamble(rows, [n for n in above if n < line]))


def given_header(rows: Rows, line: int) -> Header:
    if line == 0:
        return Header()
    if line not in rows.grid.lines:
        raise TableError("This line is blank, so it is no `header`.", line=line)
    below = next(number for number in rows.grid.lines if number > line)
    if rows.classify(below) is Row.LABELS and _are_units(rows, rows.labels(below)):
        return Header([line, below], rows.labels(line), _units(rows.labels(below)))
    return Header([line], rows.labels(line))


def find_settings(grid: Grid, header: Header, first: int) -> dict[str, float]:
    """Return the settings that state a sample time, from above the names or from beside them."""
    texts = [" ".join(grid.cells(line)) for line in grid.lines[:_PREAMBLE] if line < first]
    texts += map(" ".join, zip_longest(header.names, header.units, fillvalue=""))
    found = (match.groups() for text in texts if (match := _SETTING.match(text[:200])))
    settings = {
        f"{name.strip()} [{unit}]" if unit else name: float(value.replace(",", "."))
        for name, value, unit in found
        if not ("," in value and is_ambiguous(value))
    }
    return {name: value for name, value in settings.items() if sample_time(name, value)}


def refuse_too_many_names(header: Header, width: int) -> None:
    """Refuse a header with more names than columns, as when a name holds the separator."""
    spare = [name for name in header.names[width:] if name]
    remarks = all(re.match(r"comment|note|remark|event|mark", name.lower()) for name in spare)
    if not remarks and len(header.units) <= width:
        fault = f"There are more names than cells in a row, so {quote(spare[0])} has no column."
        advice = f"Put names that hold the separator in quotes. {_BY_NUMBER}"
        raise TableError(f"{fault} {advice}", line=header.lines[0])


def _refuse_too_few_names(rows: Rows, labels: dict[int, list[str]]) -> None:
    line, cells = next(iter(labels.items()), (0, []))
    if 2 <= len(cells) <= max(rows.signals) and all(cells) and not rows.grid.is_comment(line):
        fault = f"There are {len(cells)} names for {max(rows.signals) + 1} columns."
        if rows.grid.separator == "," and _CUT.search(",".join(rows.grid.cells(rows.typical))):
            advice = "If the numbers hold commas, export the file again with semicolons."
            raise TableError(f"{fault} {advice} If this line is a title, remove it.", line=line)
        raise TableError(f"{fault} Name each column. {_BY_NUMBER}", line=line)


def _are_names(rows: Rows, cells: list[str]) -> bool:
    named = [bool(cell) for cell in rows.signal_cells(cells)]
    most = sum(named) > len(named) / 2 or (len(named) > 1 and all(named[1:]))
    return most and len(cells) > max(rows.signals)


def _are_alike(cells: list[str]) -> bool:
    """Tell whether all columns have one label. The first may differ, as it often has the time."""
    return len(set(cells[len(cells) > 2 :]) - {""}) == 1


def _are_units(rows: Rows, cells: list[str]) -> bool:
    filled = [cell for cell in rows.signal_cells(cells) if cell]
    n_units = sum(unit_in(cell) is not None for cell in filled)
    starts_with_time = (
        bool(filled) and filled[0] in SECONDS and filled[0] not in ("d", "day", "hour")
    )
    return n_units > len(filled) / 2 or starts_with_time


def _units(cells: list[str]) -> list[str]:
    return [cell if (unit := unit_in(cell)) is None else unit for cell in cells]


def _units_in_preamble(rows: Rows, above: list[int]) -> list[str]:
    """Read a lone row such as "Units, V, A", whose first cell is its title."""
    titled = (rows.labels(line) for line in above[:20])
    found = [cells for cells in titled if _UNITS_TITLE.match("".join(cells[:1]))]
    if len(found) == 1 and len(found[0]) > max(rows.signals):
        return ["", *(unit_in(cell) or "" for cell in found[0][1:])]
    return []
