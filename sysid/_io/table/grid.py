"""Rows of cells, whether they come from a text file or a sheet."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right

import pandas as pd

from sysid._io.options import ReadOptions
from sysid._io.table.cells import Cell


class Grid(ABC):
    """Rows are known by their line number, from 1.

    Attributes
    ----------
    lines : list of int
        The lines that are not blank, in order.
    separator : str or None
        Of a text file.
    """

    lines: list[int]
    separator: str | None = None

    @abstractmethod
    def cells(self, line: int) -> list[Cell]:
        """Return the cells of a line, without surrounding blanks."""

    @abstractmethod
    def frame(self, lines: list[int], decimal: str | None) -> pd.DataFrame:
        """Return these lines under their numbers, with as many cells as is safe made floats."""

    def labels(self, line: int, like: list[Cell]) -> list[str]:
        """Read a line as the names for rows like the given one."""
        return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in self.cells(line)]

    def is_comment(self, line: int) -> bool:
        return False

    def irregular(self, lines: list[int], like: int) -> list[int]:
        """Return the lines that are comments, or have another number of cells than `like`."""
        return []

    @abstractmethod
    def copies(self, lines: list[int], originals: list[int]) -> list[int]:
        """Return the lines that repeat one of the originals."""


def chosen_lines(lines: list[int], options: ReadOptions) -> list[int]:
    """Return the lines in which the options allow data."""
    start = bisect_left(lines, options.first_line or (options.header or 0) + 1)
    return lines[start : bisect_right(lines, options.last_line) if options.last_line else None]


def spread(lines: list[int], count: int) -> list[int]:
    """Return about `count` lines from all over, in runs of four so that no pattern hides."""
    if len(lines) <= count:
        return lines
    starts = range(0, len(lines), 4 * len(lines) // count)
    return [line for start in starts for line in lines[start : start + 4]]
