"""The names and units above the data."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from sysid._io.error import TableError, quote
from sysid._io.table.rows import Row, Rows
from sysid._io.units import SECONDS, unit_in

_REACH = 6  # rows between the names and the data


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
        row = rows.classify(line)
        if len(labels) == _REACH or row not in (Row.LABELS, Row.COMMENT):
            break
        cells = _labels(rows, line)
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
    line = min(named, key=lambda line: (rows.grid.is_comment(line), _all_alike(rows, labels[line])))
    return Header([line], labels[line], _units_in_preamble(rows, [n for n in above if n < line]))


def given_header(rows: Rows, line: int) -> Header:
    if line == 0:
        return Header()
    if line not in rows.grid.lines:
        raise TableError("This line is blank, so it is no `header`.", line=line, option="header")
    below = next(number for number in rows.grid.lines if number > line)
    if rows.classify(below) is Row.LABELS and _are_units(rows, _labels(rows, below)):
        return Header([line, below], _labels(rows, line), _units(_labels(rows, below)))
    return Header([line], _labels(rows, line))


def refuse_too_many_names(rows: Rows, header: Header, width: int) -> None:
    """A name that holds the separator would shift all later names by one column."""
    spare = [name for name in header.names[width:] if name]
    remarks = all(re.match(r"comment|note|remark|event|mark", name.lower()) for name in spare)
    if not remarks and len(header.units) <= width:
        raise TableError(
            f"There are more names than the {width} cells of a row, so {quote(spare[0])} has no "
            "column. Put names that hold the separator in quotes, or set `header` to this line to "
            "use the first names.",
            line=header.lines[0],
            option="header",
        )


def _refuse_too_few_names(rows: Rows, labels: dict[int, list[str]]) -> None:
    line, cells = next(iter(labels.items()), (0, []))
    if 2 <= len(cells) <= max(rows.signals) and all(cells) and not rows.grid.is_comment(line):
        raise TableError(
            f"There are {len(cells)} names for {max(rows.signals) + 1} columns. If commas are both "
            "separators and part of the numbers, export the file again with semicolons. If this "
            "line is a title, set `header` to 0.",
            line=line,
            option="header",
        )


def _labels(rows: Rows, line: int) -> list[str]:
    return rows.grid.labels(line, rows.grid.cells(rows.typical))


def _are_names(rows: Rows, cells: list[str]) -> bool:
    named = [bool(cell) for cell in rows.signal_cells(cells)]
    most = sum(named) > len(named) / 2 or (len(named) > 1 and all(named[1:]))
    return most and len(cells) > max(rows.signals)


def _all_alike(rows: Rows, cells: list[str]) -> bool:
    return len(set(rows.signal_cells(cells)) - {""}) == 1


def _are_units(rows: Rows, cells: list[str]) -> bool:
    own = [str(cell) for cell in rows.signal_cells(cells) if cell]
    n_units = sum(unit_in(cell) is not None for cell in own)
    starts_with_time = bool(own) and own[0] in SECONDS and own[0] not in ("d", "day", "hour")
    return n_units > len(own) / 2 or starts_with_time


def _units(cells: list[str]) -> list[str]:
    return [cell if (unit := unit_in(cell)) is None else unit for cell in cells]


def _units_in_preamble(rows: Rows, above: list[int]) -> list[str]:
    """Read a lone row such as "Units, V, A", whose first cell is its title."""
    titled = (_labels(rows, line) for line in above[:20])
    found = [cells for cells in titled if "unit" in "".join(cells[:1]).lower()]
    if len(found) == 1 and len(found[0]) > max(rows.signals):
        return ["", *(unit_in(cell) or "" for cell in found[0][1:])]
    return []
