"""Tell rows of data from the rest, by the columns that most rows fill with values."""

import re
from collections import defaultdict
from enum import Enum, auto
from typing import TypeAlias

from sysid._io.error import TableError, check_shape
from sysid._io.options import ReadOptions
from sysid._io.table.cells import VALUES, Cell, Kind, kind_of, weight_as_data
from sysid._io.table.grid import Grid, chosen_lines, spread
from sysid._io.units import unit_in

Pattern: TypeAlias = tuple[tuple[int, Kind], ...]  # the columns of a row that hold values

_SUMMARY = re.compile(r"(totals?|sum|summe|mean|average|avg|min|max|std):?", re.IGNORECASE)
_SAMPLE_CELLS = 4000


class Row(Enum):
    FULL = auto()  # values in most signal columns
    SPARSE = auto()  # the same with many missing
    SHORT = auto()  # ends before the last signal column
    MIXED = auto()  # text as well as values
    LABELS = auto()  # no values
    COMMENT = auto()


class Rows:
    """The pattern of a grid's data rows, learned from a sample.

    Attributes
    ----------
    lines : list of int
        Where the options allow data.
    signals : dict of int to Kind
        The columns, from 0, that hold values in a typical row.
    typical : int
        The line of such a row.
    sample : list of int
        Lines of data from all over the file.
    """

    def __init__(self, grid: Grid, options: ReadOptions):
        self.grid, self._missing = grid, options.missing
        self.lines = chosen_lines(grid.lines, options)
        width = max((len(grid.cells(line)) for line in spread(self.lines, 8)), default=1)
        check_shape(1, width)
        sample = spread(self.lines, max(20, _SAMPLE_CELLS // max(width, 10)))
        patterns = {line: self._pattern(line) for line in sample if not grid.is_comment(line)}
        weights: dict[Pattern, float] = defaultdict(float)
        for line, pattern in patterns.items():
            weights[pattern] += len(pattern) * weight_as_data([*map(self.kind, grid.cells(line))])
        if not any(weights):
            raise _no_numbers(grid, options)
        best = max(weights, key=weights.__getitem__)
        self.signals = dict(best)
        alike = [line for line in patterns if patterns[line] == best]
        self.typical = sorted(alike, key=lambda line: len(grid.cells(line)))[len(alike) // 2]
        self.sample = [line for line in patterns if self.classify(line) in (Row.FULL, Row.SPARSE)]

    def kind(self, cell: Cell) -> Kind:
        return kind_of(cell, self._missing)

    def signal_cells(self, cells: list[Cell] | list[str]) -> list[Cell]:
        return [cells[column] if column < len(cells) else "" for column in self.signals]

    def classify(self, line: int) -> Row:
        if self.grid.is_comment(line):
            return Row.COMMENT
        cells = self.grid.cells(line)
        own = self.signal_cells(cells)
        kinds = [self.kind(cell) for cell in own]
        n_values = sum(kind in VALUES for kind in kinds)
        if Kind.TEXT in kinds and all(unit_in(str(cell)) is not None for cell in own):
            return Row.LABELS
        says_missing = any(letter.isalpha() for cell in own for letter in str(cell))  # "NaN"
        if not n_values and (Kind.TEXT in kinds or not says_missing):
            return Row.LABELS
        if len(cells) <= max(self.signals):
            return Row.SHORT
        expected = zip(kinds, self.signals.values(), strict=True)
        if any(kind not in (wanted, Kind.EMPTY, Kind.MISSING) for kind, wanted in expected):
            return Row.MIXED
        return Row.FULL if 2 * n_values > len(kinds) else Row.SPARSE

    def is_summary(self, line: int) -> bool:
        return any(_SUMMARY.fullmatch(str(cell)) for cell in self.grid.cells(line)[:1])

    def starts_with_value(self, line: int) -> bool:
        return self.kind(self.signal_cells(self.grid.cells(line))[0]) is not Kind.TEXT

    def _pattern(self, line: int) -> Pattern:
        kinds = map(self.kind, self.grid.cells(line))
        return tuple((column, kind) for column, kind in enumerate(kinds) if kind in VALUES)


def _no_numbers(grid: Grid, options: ReadOptions) -> TableError:
    if not grid.lines:
        return TableError("The file is empty.")
    for option in ("first_line", "last_line", "header"):
        if getattr(options, option):
            return TableError(f"The chosen lines hold no numbers. Check `{option}`.", option=option)
    if grid.separator is None or len(grid.lines) == 1:
        return TableError("There are no rows of numbers.")
    return TableError(
        "There are no rows of numbers. If the cells are divided by an unusual mark, set "
        "`separator`.",
        option="separator",
    )
