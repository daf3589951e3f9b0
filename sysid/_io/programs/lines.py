"""Helpers to recognise a program's file, and to write its lines anew."""

import re

from sysid._io.table.cells import CellKind, cell_kind

FileLines = list[str]

HEAD = 200  # lines at the top of a file that are searched to recognise the program


def find_line(pattern: str, lines: FileLines, start: int = 0) -> tuple[int, str] | None:
    """Return the first line that matches, and the separator that follows the match."""
    matches = (re.match(rf'"?{pattern}"?(?: *([,;:\t])| )', line) for line in lines[start:HEAD])
    return next(((start + i, match[1] or " ") for i, match in enumerate(matches) if match), None)


def is_number(cell: str) -> bool:
    return cell_kind(cell) is CellKind.NUMBER


def labelled(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def tabbed(*cells: str) -> str:
    return "\t".join('"{}"'.format(cell.replace('"', '""')) for cell in cells)
