"""Traces of CODESYS."""

from sysid._io.programs.lines import FileLines, find_line, tabbed
from sysid._io.table.grid import REMOVED, split_cells


def rewrite(lines: FileLines) -> FileLines | None:
    """Rewrite a CODESYS trace, which has a block of times and values for each variable."""
    if not (found := find_line(r"\[key\]", lines[:1])):
        return None
    rows, tag, unit = [], "", "ms"
    for key, *cells in (split_cells(line, found[1]) or [""] for line in lines):
        if key.endswith(".Variable") and cells:
            tag = cells[0]
        elif key == "Flags" and cells and cells[0].isdecimal() and int(cells[0]) & 32:
            unit = "us"
        rows.append(tabbed(tag, *cells[:2]) if cells and not key else REMOVED)
    return [tabbed("tag", f"time [{unit}]", "value"), *rows[1:]]
