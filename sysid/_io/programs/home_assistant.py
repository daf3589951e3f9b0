"""Histories of Home Assistant."""

from collections import Counter

from sysid._io.programs.lines import FileLines, find_line, tabbed
from sysid._io.table.grid import REMOVED, split_cells


def rewrite(lines: FileLines) -> FileLines | None:
    """Rewrite a Home Assistant history, in which only some rows have attribute columns."""
    if not (found := find_line("entity_id", lines[:1])):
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
    states = (tabbed(row[0], row[2], row[1]) if row[2:] else REMOVED for row in rows)
    others = (
        tabbed(f"{entity}.{name}" if owners[name] > 1 else name, *entry)
        for entity, name, *entry in attributes
    )
    return [tabbed("tag", "time", "value"), *states, *others, ""]
