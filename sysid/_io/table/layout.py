"""Where the table begins and ends, and which lines in between are not data."""

import re
from bisect import bisect_left
from itertools import takewhile

from sysid._io.error import TableError
from sysid._io.options import ReadOptions
from sysid._io.table.cells import VALUES, CellKind
from sysid._io.table.grid import REMOVED
from sysid._io.table.header import Header, find_header, given_header
from sysid._io.table.rows import DATA, Row, Rows

_SUMMARY = re.compile(r"(totals?|sum|summe|mean|average|avg|min|max|std):?", re.IGNORECASE)
_LONGEST_FOOTER = 10  # rows with values; more than that are taken for data

Layout = tuple[Header, list[int], list[int]]


def find_layout(rows: Rows, options: ReadOptions, notes: list[str]) -> Layout:
    """Return the header, the lines of data, and those that stand for a sample with no values."""
    grid, (header, start) = rows.grid, _find_top(rows, options)
    stop = len(rows.lines) if options.last_line else _find_end(rows, start)
    lines = rows.lines[start:stop]
    heads, width = {grid.texts[line] for line in header.lines}, grid.widths[rows.typical]
    repeats = [line for line in lines if grid.texts[line] in heads]
    comments = sorted(set(filter(grid.is_comment, lines)) - set(repeats))
    irregular = {line for line in lines if grid.widths[line] != width} - {*repeats, *comments}
    gaps = _misfits(rows, header, sorted(irregular), options)
    if not (kept := sorted(set(lines) - {*repeats, *comments, *gaps})):
        raise TableError("There are no whole rows of numbers below the header.")
    above = [n for n in grid.lines[: bisect_left(grid.lines, lines[0])] if n not in header.lines]
    for skipped, what in (
        (above, "Left out: {} above the table"),
        (rows.lines[stop:], "Left out: {} below the table"),
        (repeats, "Left out: {} with the header again, as after a restart"),
        (comments, "Left out: {} with comments"),
        (gaps, "Read as gaps: {} with the wrong number of cells"),
    ):
        if skipped:
            count = "1 line" if len(skipped) == 1 else f"{len(skipped)} lines"
            notes.append(f"{what.format(count)}, from line {skipped[0]} ({grid.show(skipped[0])}).")
    return header, kept, gaps + _blank_samples(rows, lines, notes)


def refuse_another_table(rows: Rows, line: int) -> None:
    """Raise an error if the line may divide two tables. Skipping it would join them."""
    if not line or rows.classify(line) not in (Row.LABELS, Row.SHORT):
        return
    cells = list(filter(None, rows.grid.cells(line)))
    if len(cells) > len(set(cells)) == 1 or rows.kind(cells[0]) in VALUES:  # "ERR,ERR", or cut off
        return
    sides = (reversed([n for n in rows.lines if n < line]), (n for n in rows.lines if n > line))
    last, first = (next((n for n in side if rows.classify(n) in DATA), None) for side in sides)
    if last and first:
        raise TableError(
            f"{rows.grid.show(line)} interrupts the data, so another table may begin here. Set "
            f"`last_line` to {last} to read the rows above, or `first_line` to {first} to read "
            "those below. If both parts hold the same signals, remove the lines between them.",
            line=line,
        )


def _find_top(rows: Rows, options: ReadOptions) -> tuple[Header, int]:
    """Return the header, and the position in `rows.lines` at which the data starts."""
    full = (line for line in rows.lines if rows.classify(line) is Row.FULL)
    if not rows.grid.cells(rows.typical)[0]:  # then "Samples,100,100" is a setting
        full = (line for line in full if rows.kind(rows.grid.cells(line)[0]) is not CellKind.TEXT)
    first = rows.lines[0] if options.first_line else next(full)
    above = rows.grid.lines[: bisect_left(rows.grid.lines, first)][::-1]
    # Rows with gaps or bad cells may come before the first full one.
    doubtful = [*takewhile(lambda line: rows.classify(line) is not Row.LABELS, above)]
    while doubtful and rows.classify(doubtful[-1]) is Row.COMMENT:
        doubtful.pop()
    if options.header is None:
        header = find_header(rows, above[len(doubtful) :])
    else:
        header = given_header(rows, options.header)
    if options.first_line:
        return header, 0
    if header.lines:
        doubtful = [line for line in doubtful if line > header.lines[-1]]
    else:
        doubtful = [*takewhile(lambda line: rows.classify(line) in DATA, doubtful)]
        if options.header is None:
            if _is_counting(rows, first) and not doubtful:
                raise _header_or_not(rows, first, "counts the columns")
            for line in above[len(doubtful) :][:1]:
                is_whole = "" not in rows.signal_cells(rows.grid.cells(line))
                if rows.classify(line) is Row.MIXED and (is_whole or rows.starts_with_value(line)):
                    raise _header_or_not(rows, line, "mixes text and numbers")
    return header, bisect_left(rows.lines, min(doubtful, default=first))


def _is_counting(rows: Rows, line: int) -> bool:
    """Tell whether a line reads "0,1,2", as pandas names columns, above rows of decimals."""
    names = rows.labels(line)
    names = names[1:] if names[0] == "" else names
    below = rows.lines[bisect_left(rows.lines, line) + 1 :][:1]
    cells = [cell for number in below for cell in rows.labels(number)]
    counting = len(names) > 1 and names == [str(n) for n in range(len(names))]
    return counting and sum("." in cell or "," in cell for cell in cells) >= len(names)


def _header_or_not(rows: Rows, line: int, cause: str) -> TableError:
    doubt = f"{rows.grid.show(line)} {cause}, so it may or may not be the header."
    return TableError(f"{doubt} Set `header` to {line}, or to 0 if there is none.", line=line)


def _find_end(rows: Rows, start: int) -> int:
    """Return the position after the last row of data."""
    n_with_values, last_with_values = 0, 0
    for position in range(len(rows.lines) - 1, start - 1, -1):
        line = rows.lines[position]
        row = rows.classify(line)
        if row in (Row.LABELS, Row.COMMENT) or _SUMMARY.fullmatch(rows.grid.cells(line)[0]):
            continue
        if row in DATA or (row is Row.MIXED and rows.starts_with_value(line)):
            return position + 1
        n_with_values, last_with_values = n_with_values + 1, max(last_with_values, position)
        if n_with_values > _LONGEST_FOOTER:
            return last_with_values + 1
    return start


def _misfits(rows: Rows, header: Header, lines: list[int], options: ReadOptions) -> list[int]:
    """Return the lines whose cells do not match the columns. Raise unless `skip_bad` is set."""
    usual = len(rows.grid.cells(rows.typical))
    misfits = [line for line in lines if _is_shifted(rows, header, rows.grid.cells(line), usual)]
    if misfits and not options.skip_bad:
        fault = f"{rows.grid.show(misfits[0])} does not have the {usual} cells of the other rows."
        raise TableError(f"{fault} Mend it, or set `skip_bad` to read a gap.", line=misfits[0])
    return misfits


def _is_shifted(rows: Rows, header: Header, cells: list[str], usual: int) -> bool:
    """Tell whether a row of unusual width has lost or gained values. Trailing text is harmless."""
    last = max(rows.signals)
    if len(cells) < usual:
        return len(cells) <= last or (len(cells) == len(header.names) and cells[last] == "")
    if rows.grid.separator == " ":
        return rows.kind(cells[-1]) in VALUES
    if len(cells) <= len(header.names):
        last = max(last, *(column for column, name in enumerate(header.names) if name), 0)
    spare = next((cell for cell in cells[last + 1 :] if cell != ""), "")
    return rows.kind(spare) in VALUES


def _blank_samples(rows: Rows, lines: list[int], notes: list[str]) -> list[int]:
    """Return the blank lines that are missing samples. Only a single-column table has any."""
    n_blank = lines[-1] - lines[0] + 1 - len(lines)
    if not n_blank or n_blank == len(lines) - 1 > 1:  # none, or double spacing
        return []
    between = set(range(lines[0], lines[-1])) - set(lines)
    if not (blank := sorted(line for line in between if rows.grid.texts[line] != REMOVED)):
        return []
    single = len(rows.grid.cells(rows.typical)) == 1
    fate = "Read as gaps" if single else "Left out"
    notes.append(f"{fate}: blank lines amid the data, {len(blank)} in all, from line {blank[0]}.")
    return blank if single else []
