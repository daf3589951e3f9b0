"""Query results of InfluxDB."""

from sysid._io.programs.lines import FileLines, find_line, is_number, tabbed
from sysid._io.table.grid import REMOVED, split_cells

_INFLUX = ("", "result", "table", "_start", "_stop", "_time", "_value")  # the rest are tags


def rewrite(lines: FileLines) -> FileLines | None:
    """Rewrite InfluxDB's CSV, whose tables may differ in their columns and types, as one table."""
    if not (found := find_line('[,;\t]"?result"?[,;\t]"?table', lines)):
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
        texts = (tag + label if is_number(label) else label for tag, label in labels)
        return tabbed(entry["_time"], value, *texts)

    rows = [row(entry) if {"_time", "_value"} <= entry.keys() else REMOVED for entry in entries]
    rows[found[0]] = tabbed("_time", "_value", *tags)
    return rows
