"""Exports of TwinCAT Scope. Before each channel or group, a column "Name" holds milliseconds."""

import re

from sysid._io.error import TableError
from sysid._io.programs.lines import HEAD, FileLines, find_line, is_number, labelled, tabbed
from sysid._io.table.grid import split_cells

_FILE_TIME = re.compile(r"1\d{17}")
_STEP = "SampleTime[ms]"


def rewrite(lines: FileLines) -> FileLines | None:
    if not (found := _find_names(lines)):
        return None
    top, mark = found
    table = [split_cells(line.rstrip(mark), mark) for line in lines[top:]]
    if not (first := next((i for i, row in enumerate(table) if row and is_number(row[0])), 0)):
        return None
    names, rows = table[0], table[first:]
    settings = {row[0]: dict(enumerate(row)) for row in reversed(table[1:first]) if row}
    if len(steps := settings.get(_STEP, {})) not in (0, len(names)):
        fault = "A channel's name holds the separator. Rename it here, or export with tabs."
        raise TableError(fault, line=top + 1)
    labels, clocks = _channels(names, settings.get("Unit", {}))
    if len(rows[0]) == len(labels) and len({steps.get(column) for column in labels}) == 1:
        head = [f"Sample time {steps.get(1)} ms", tabbed(*labels.values())]  # with no time column
        return [*[""] * (top + first - 2), *head, *map("\t".join, rows)]
    origin = rows[0][0]
    if all(row[time] == row[0] for row in rows[:HEAD] for time in clocks.values() if row[time:]):
        # The other time columns stay, but empty, so that the channels keep their numbers.
        head = ["time [ms]", *(labels.get(column, "") for column in range(1, len(names)))]
        body = (
            [
                _milliseconds(cell, origin) if not i else cell * (i in labels)
                for i, cell in enumerate(row)
            ]
            for row in rows
        )
        return [*[""] * (top + first - 1), tabbed(*head), *map("\t".join, body)]
    entries = (
        tabbed(labels[column], _milliseconds(row[time], origin), row[column])
        for column, time in clocks.items()
        for row in rows
        if row[column:] and row[time]
    )
    return [tabbed("tag", "time [ms]", "value"), *entries]


def _find_names(lines: FileLines) -> tuple[int, str] | None:
    start = find_line("(?:Starttime of export|StartRecord)", lines)
    is_bare = re.match(r"Name([,;\t]).+\n\1*\n0\1", "\n".join(lines[:3]))
    if start or is_bare or find_line(re.escape(_STEP), lines):
        return find_line("Name", lines, start[0] if start else 0)
    return find_line(r'Name(?="?([,;\t]).+\1"?Name"?\1)', lines[:1])


def _channels(names: list[str], units: dict[int, str]) -> tuple[dict[int, str], dict[int, int]]:
    """Return each channel's label and the column of its times, by the channel's own column."""
    if len(units) > len(names):  # they hold the separator
        units = {}
    labels, clocks, clock = {}, {}, 0
    for column, name in enumerate(names):
        if name == "Name":
            clock = column
        else:
            labels[column] = labelled(name, units.get(column, "").replace("(None)", ""))
            clocks[column] = clock
    return labels, clocks


def _milliseconds(cell: str, origin: str) -> str:
    """Convert a "full timestamp", which counts ticks of 100 ns since the year 1601."""
    if not (_FILE_TIME.fullmatch(cell) and _FILE_TIME.fullmatch(origin)):
        return cell
    return f"{int(cell) - int(origin)}e-4"
