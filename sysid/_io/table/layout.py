"""Where the table begins and ends, and which lines in between are not data."""

from bisect import bisect_left
from dataclasses import dataclass

from sysid._io.error import TableError, quote
from sysid._io.options import ReadOptions
from sysid._io.table.cells import VALUES, Cell
from sysid._io.table.header import Header, find_header, given_header
from sysid._io.table.rows import Row, Rows

_DATA = (Row.FULL, Row.SPARSE)
_LONGEST_FOOTER = 10  # rows with values; more than that are taken for data
WAYS_OUT = "set `skip_bad` to read it as a gap, or `first_line` and `last_line` to choose the rows"


@dataclass
class Layout:
    header: Header
    lines: list[int]
    gaps: list[int]  # lines that stand for a sample with no values


def find_layout(rows: Rows, options: ReadOptions, notes: list[str]) -> Layout:
    header, start = _find_top(rows, options)
    stop = len(rows.lines) if options.last_line else _find_end(rows, start)
    lines = rows.lines[start:stop]
    if not lines:
        raise TableError("There are no rows of numbers below the header.")
    above = rows.grid.lines[: bisect_left(rows.grid.lines, lines[0])]
    _note(notes, rows, [line for line in above if line not in header.lines], "above the table")
    _note(notes, rows, rows.lines[stop:], "below the table")
    repeats = rows.grid.copies(lines, header.lines)
    _note(notes, rows, repeats, "with the header again, as after a restart")
    irregular = sorted(set(rows.grid.irregular(lines, rows.typical)) - set(repeats))
    comments = [line for line in irregular if rows.grid.is_comment(line)]
    _note(notes, rows, comments, "with comments")
    gaps = _misfits(rows, header, sorted(set(irregular) - set(comments)), options)
    _note(notes, rows, gaps, "with the wrong number of cells", "Read as gaps")
    left_out = {*repeats, *comments, *gaps}
    kept = [line for line in lines if line not in left_out]
    return Layout(header, kept, gaps + _blank_samples(rows, lines, notes))


def _note(
    notes: list[str], rows: Rows, lines: list[int], what: str, fate: str = "Left out"
) -> None:
    if lines:
        count = "1 line" if len(lines) == 1 else f"{len(lines)} lines"
        notes.append(f"{fate}: {count} {what}, from line {lines[0]} ({_show(rows, lines[0])}).")


def _show(rows: Rows, line: int) -> str:
    return quote(" ".join(str(cell) for cell in rows.grid.cells(line) if cell != ""))


def _find_top(rows: Rows, options: ReadOptions) -> tuple[Header, int]:
    """Return the header, and the position in `rows.lines` at which the data starts."""
    everything = rows.grid.lines
    full = (line for line in rows.lines if rows.classify(line) is Row.FULL)
    first = rows.lines[0] if options.first_line else next(full)
    above = everything[: bisect_left(everything, first)][::-1]
    # Rows with gaps or bad cells may come before the first full one.
    doubtful = _leading(rows, above, (*_DATA, Row.SHORT, Row.MIXED, Row.COMMENT))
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
        doubtful = _leading(rows, doubtful, _DATA)
        if options.header is None:
            if _is_counting(rows, first) and not doubtful:
                raise _header_or_not(rows, first, "counts the columns")
            _refuse_mixed_header(rows, above[len(doubtful) :])
    return header, bisect_left(rows.lines, min(doubtful, default=first))


def _leading(rows: Rows, lines: list[int], kinds: tuple[Row, ...]) -> list[int]:
    count = next((n for n, line in enumerate(lines) if rows.classify(line) not in kinds), None)
    return lines[:count]


def _refuse_mixed_header(rows: Rows, above: list[int]) -> None:
    if not above or rows.classify(above[0]) is not Row.MIXED:
        return
    if "" not in rows.signal_cells(rows.grid.cells(above[0])) or rows.starts_with_value(above[0]):
        raise _header_or_not(rows, above[0], "mixes text and numbers")


def _is_counting(rows: Rows, line: int) -> bool:
    """Tell whether a line reads "0,1,2", as pandas names columns, above rows of decimals."""
    like = rows.grid.cells(rows.typical)
    names = rows.grid.labels(line, like)
    names = names[1:] if names[0] == "" else names
    below = rows.lines[bisect_left(rows.lines, line) + 1 :][:1]
    cells = [cell for number in below for cell in rows.grid.labels(number, like)]
    counting = len(names) > 1 and names == [str(n) for n in range(len(names))]
    return counting and sum("." in cell or "," in cell for cell in cells) >= len(names)


def _header_or_not(rows: Rows, line: int, cause: str) -> TableError:
    return TableError(
        f"{_show(rows, line)} {cause}, so it may or may not be the header. Set `header` to "
        f"{line}, or to 0 if there is none.",
        line=line,
        option="header",
    )


def _find_end(rows: Rows, start: int) -> int:
    """Return the position after the last row of data."""
    n_with_values, last_with_values = 0, 0
    for position in range(len(rows.lines) - 1, start - 1, -1):
        line = rows.lines[position]
        row = rows.classify(line)
        if row in (Row.LABELS, Row.COMMENT) or rows.is_summary(line):
            continue
        if row in _DATA or (row is Row.MIXED and rows.starts_with_value(line)):
            return position + 1
        n_with_values, last_with_values = n_with_values + 1, max(last_with_values, position)
        if n_with_values > _LONGEST_FOOTER:
            return last_with_values + 1
    return start


def _misfits(rows: Rows, header: Header, lines: list[int], options: ReadOptions) -> list[int]:
    """Return the lines whose cells cannot be matched to columns, if the options allow any."""
    usual = len(rows.grid.cells(rows.typical))
    misfits = [line for line in lines if _is_shifted(rows, header, rows.grid.cells(line), usual)]
    if misfits and not options.skip_bad:
        raise TableError(
            f"{_show(rows, misfits[0])} does not have the {usual} cells of the other rows. Mend "
            f"the line, {WAYS_OUT}.",
            line=misfits[0],
            option="skip_bad",
        )
    return misfits


def _is_shifted(rows: Rows, header: Header, cells: list[Cell], usual: int) -> bool:
    """Judge a row of unusual width; trailing separators, remarks and settings are harmless."""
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
    """Blank lines are skipped, except in a single column, where they are its empty cells."""
    n_blank = lines[-1] - lines[0] + 1 - len(lines)
    if not n_blank or n_blank == len(lines) - 1 > 1:  # none, or double spacing
        return []
    blank = sorted(set(range(lines[0], lines[-1])) - set(lines))
    single = len(rows.grid.cells(rows.typical)) == 1
    fate = "Read as gaps" if single else "Left out"
    notes.append(f"{fate}: blank lines amid the data, {n_blank} in all, from line {blank[0]}.")
    return blank if single else []
