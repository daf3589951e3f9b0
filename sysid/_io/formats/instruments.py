"""The text formats of particular programs, such as CODESYS and TwinCAT.

Each function rewrites the lines of its program's files as a plain table, and returns None for any
other file. Lines keep their numbers where they can.
"""

import re
from collections import Counter
from collections.abc import Callable
from itertools import accumulate, islice, pairwise

from sysid._io.table.cells import CellKind, cell_kind
from sysid._io.table.grid import split_cells

FileLines = list[str]

_HEAD = 200  # lines at the top of a file that are searched to recognise the program
_FILE_TIME = re.compile(r"1\d{17}")
_INFLUX = ("", "result", "table", "_start", "_stop", "_time", "_value")  # the rest are tags


def as_plain_table(lines: FileLines) -> FileLines:
    rewritten = (rewrite(lines) for rewrite in _PROGRAMS)
    return next(filter(None, rewritten), lines)


def _find(pattern: str, lines: FileLines, start: int = 0) -> tuple[int, str] | None:
    """Return the first line that matches, and the separator that follows the match."""
    matches = (re.match(rf'"?{pattern}"?(?: *([,;:\t])| )', line) for line in lines[start:_HEAD])
    return next(((start + i, match[1] or " ") for i, match in enumerate(matches) if match), None)


def _is_number(cell: str) -> bool:
    return cell_kind(cell) is CellKind.NUMBER


def _labelled(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _row(*cells: str) -> str:
    return "\t".join('"{}"'.format(cell.replace('"', '""')) for cell in cells)


def _codesys(lines: FileLines) -> FileLines | None:
    """Rewrite a CODESYS trace, which has a block of times and values for each variable."""
    if not (found := _find(r"\[key\]", lines[:1])):
        return None
    rows, tag, unit = [], "", "ms"
    for key, *cells in (split_cells(line, found[1]) or [""] for line in lines):
        if key.endswith(".Variable") and cells:
            tag = cells[0]
        elif key == "Flags" and cells and cells[0].isdecimal() and int(cells[0]) & 32:
            unit = "us"
        rows.append(_row(tag, *cells[:2]) if cells and not key else "")
    return [_row("tag", f"time [{unit}]", "value"), *rows[1:]]


def _twincat(lines: FileLines) -> FileLines | None:
    """Rewrite a TwinCAT Scope export. Before each channel, a column "Name" holds milliseconds."""
    start = _find("(?:Starttime of export|StartRecord)", lines)
    twice = r'Name(?="?([,;\t]).+\1"?Name"?\1)'
    is_bare = re.match(r"Name([,;\t]).+\n\1*\n0\1", "\n".join(lines[:3]))
    if start or is_bare or _find(r"SampleTime\[ms\]", lines):
        found = _find("Name", lines, start[0] if start else 0)
    else:
        found = _find(twice, lines[:1])
    if not found:
        return None
    top, mark = found
    table = [split_cells(line.rstrip(mark), mark) for line in lines[top:]]
    first = next((i for i, row in enumerate(table) if row and _is_number(row[0])), 0)
    if not first:
        return None
    names, rows, labels, clock = table[0], table[first:], {}, 0
    settings = {row[0]: dict(enumerate(row)) for row in reversed(table[1:first]) if row}
    units, steps = settings.get("Unit", {}), settings.get("SampleTime[ms]", {})
    for column, name in enumerate(names):
        if name == "Name":
            clock = column
        else:
            labels[clock, column] = _labelled(name, units.get(column, "").replace("(None)", ""))
    if len(rows[0]) == len(labels) and len({steps.get(column) for _, column in labels}) == 1:
        head = [f"Sample time {steps.get(1)} ms", _row(*labels.values())]  # it has no time column
        return [*[""] * (top + first - 2), *head, *map("\t".join, rows)]

    def milliseconds(cell: str) -> str:
        """Convert a "full timestamp", which counts ticks of 100 ns since the year 1601."""
        if not (_FILE_TIME.fullmatch(cell) and _FILE_TIME.fullmatch(rows[0][0])):
            return cell
        return f"{int(cell) - int(rows[0][0])}e-4"

    if all(row[time] == row[0] for row in rows[:_HEAD] for time, _ in labels if row[time:]):
        body = (
            "\t".join([*map(milliseconds, row[:1]), *(row[i] for _, i in labels if row[i:])])
            for row in rows
        )
        return [*[""] * (top + first - 1), _row("time [ms]", *labels.values()), *body]
    entries = (
        _row(label, milliseconds(row[time]), row[column])
        for (time, column), label in labels.items()
        for row in rows
        if row[column:] and row[time]
    )
    return [_row("tag", "time [ms]", "value"), *entries]


def _labview(lines: FileLines) -> FileLines | None:
    """Rewrite a LabVIEW file in which segments or channels have a start and a step of their own."""
    if not (_find("LabVIEW Measurement", lines[:1]) and (found := _find("X_Value", lines))):
        return None
    top, mark = found
    decimal = "," if f"Decimal_Separator{mark}," in lines[:top] else "."
    table = [split_cells(line, mark) for line in lines]
    names, settings = table[top], {cells[0]: dict(enumerate(cells)) for cells in table[:top]}
    channels = [i for i, name in enumerate(names) if name not in ("X_Value", "Comment", "")]

    def axis(column: int) -> list[str]:
        return [settings.get(key, {}).get(column, "") for key in ("X0", "Delta_X")]

    def time(column: int, n_rows: int) -> str:
        start, step = (float(cell.replace(",", ".")) for cell in axis(column))
        return f"{start + n_rows * step:.15g}".replace(".", decimal)

    is_shared = all(axis(column) == axis(1) for column in channels)
    has_segments = any(cells[0] == "Channels" for cells in table[top:])
    if is_shared and not has_segments:
        return None
    rows = lines[: top + 1] if is_shared else [_row("tag", "time [s]", "value")]
    units, n_rows = settings.get("Y_Unit_Label", {}), 0
    for line, cells in zip(lines[top + 1 :], table[top + 1 :], strict=True):
        if cells[0][:1].isalpha() or cells[0].startswith("***"):
            settings[cells[0]], n_rows = dict(enumerate(cells)), 0
        if not any(map(_is_number, cells[:1] if cells[0] else cells)):
            rows.append("")
            continue
        timed = [i for i in channels if any(cells[i : i + 1]) and all(map(_is_number, axis(i)))]
        if is_shared:
            rows.append(time(timed[0], n_rows) + line if timed and not cells[0] else line)
        else:
            labels = {i: _labelled(names[i], units.get(i, "")) for i in timed}
            rows += [_row(label, time(i, n_rows), cells[i]) for i, label in labels.items()]
        n_rows += 1
    return rows


def _influxdb(lines: FileLines) -> FileLines | None:
    """Rewrite InfluxDB's CSV, whose tables may differ in their columns and types, as one table."""
    if not (found := _find('[,;\t]"?result"?[,;\t]"?table', lines)):
        return None
    names, entries = list[str](), list[dict[str, str]]()
    for cells in (split_cells(line, found[1]) for line in lines):
        if cells[1:3] == ["result", "table"]:
            names, cells = cells, []
        entries.append(dict(zip(names, cells, strict=False)) if cells[:1] == [""] else {})
    columns = dict.fromkeys(name for entry in entries for name in entry)
    if not {"_time", "_value"} <= columns.keys():
        return None
    # The measurement comes last, as other tags name a series better.
    tags = sorted((name for name in columns if name not in _INFLUX), key="_measurement".__eq__)

    def row(entry: dict[str, str]) -> str:
        value = {"true": "1", "false": "0"}.get(entry["_value"], entry["_value"])
        labels = ((tag, entry.get(tag) or "none") for tag in tags)
        texts = (tag + label if _is_number(label) else label for tag, label in labels)
        return _row(entry["_time"], value, *texts)

    rows = [row(entry) if {"_time", "_value"} <= entry.keys() else "" for entry in entries]
    rows[found[0]] = _row("_time", "_value", *tags)
    return rows


def _energyplus(lines: FileLines) -> FileLines | None:
    """Rewrite EnergyPlus output: add years, and drop the reporting interval from the names."""
    stamp = re.compile(r'^"? *(\d\d)/(\d\d) +(?=\d\d:)')
    if not (_find("Date/Time", lines[:1]) and any(map(stamp.match, lines[1:3]))):
        return None
    days = [match.groups() if (match := stamp.match(line)) else ("", "") for line in lines[1:]]
    new_years = (before[0] == "12" and after[0] == "01" for before, after in pairwise(days))
    years = accumulate(new_years, initial=2000 if ("02", "29") in days else 2001)
    rows = (
        stamp.sub('"' * line.startswith('"') + rf"{year}-\1-\2 ", line)
        for year, line in zip(years, lines[1:], strict=True)
    )
    return [re.sub(r"\]\([\w ]+\)", "]", lines[0]), *rows]


def _home_assistant(lines: FileLines) -> FileLines | None:
    """Rewrite a Home Assistant history, in which only some rows have attribute columns."""
    if not (found := _find("entity_id", lines[:1])):
        return None
    names, *rows = (split_cells(line, found[1]) for line in lines)
    if names[1:3] != ["state", "last_changed"] or not names[3:]:
        return None
    attributes = [
        (row[0], name, row[2], cell)
        for row in rows
        for name, cell in zip(names[3:], row[3:], strict=False)
        if cell
    ]
    owners = Counter(name for _, name in {entry[:2] for entry in attributes})
    states = (_row(row[0], row[2], row[1]) if row[2:] else "" for row in rows)
    others = (
        _row(f"{entity}.{name}" if owners[name] > 1 else name, *entry)
        for entity, name, *entry in attributes
    )
    return [_row("tag", "time", "value"), *states, *others, ""]


def _commenting(pattern: str, most: int | None = None) -> Callable[[FileLines], FileLines | None]:
    """Return a rewrite that turns lines into comments, if there is one near an end of the file."""
    matches = re.compile(pattern).fullmatch

    def rewrite(lines: FileLines) -> FileLines | None:
        if not any(map(matches, lines[:_HEAD] + lines[-_HEAD:])):
            return None
        chosen = set(islice((i for i, line in enumerate(lines) if matches(line)), most))
        return [f"# {line}" if i in chosen else line for i, line in enumerate(lines)]

    return rewrite


_PROGRAMS = (
    _codesys,
    _twincat,
    _labview,
    _influxdb,
    _energyplus,
    _home_assistant,
    _commenting(r"(\d+[sn]\t)+\d+d(\t\d+[sdn])+"),  # the widths and types in a USGS RDB file
    # A second Modelica table holds other signals, so its size must still interrupt the data.
    _commenting(r"(double|float) \w+ ?\(\d+, *\d+\)[^\d]*", most=1),
    _commenting(r"Step Information: .*"),  # a run of LTspice
    _commenting(r"-{40,}"),  # the rule on each page of ngspice
    _commenting(r'"?\$RT_COUNT\$.*'),  # the number of rows in a WinCC log
)
