"""Measurement files of LabVIEW, whose segments and channels may each have a start and a step."""

import math
from collections.abc import Collection

from sysid._io.programs.lines import FileLines, find_line, is_number, labelled, tabbed
from sysid._io.table.grid import REMOVED, split_cells

#: The rows of the latest header, by their first cell and then by column.
Header = dict[str, dict[int, str]]


def rewrite(lines: FileLines) -> FileLines | None:
    if not (find_line("LabVIEW Measurement", lines[:1]) and (found := find_line("X_Value", lines))):
        return None
    top, mark = found
    decimal = "," if f"Decimal_Separator{mark}," in lines[:top] else "."
    *above, names = (split_cells(line, mark) for line in lines[: top + 1])
    header = {cells[0]: dict(enumerate(cells)) for cells in above}
    labels = {
        column: labelled(name, header.get("Y_Unit_Label", {}).get(column, ""))
        for column, name in enumerate(names)
        if name not in ("X_Value", "Comment", "")
    }
    axes = {(header.get("X0", {}).get(i), header.get("Delta_X", {}).get(i)) for i in labels}
    is_shared = len(axes) < 2
    if is_shared and not any(line.startswith(f"Channels{mark}") for line in lines[top:]):
        return None

    def text(seconds: float) -> str:
        return "" if math.isnan(seconds) else f"{seconds:.15g}".replace(".", decimal)

    rows, n_rows = lines[: top + 1] if is_shared else [tabbed("tag", "time [s]", "value")], 0
    for line in lines[top + 1 :]:
        cells = split_cells(line, mark)
        if cells[0][:1].isalpha() or cells[0].startswith("***"):
            header[cells[0]], n_rows = dict(enumerate(cells)), 0
        if not any(map(is_number, cells[:1] if cells[0] else cells)):
            rows.append(REMOVED)
            continue
        if is_shared:
            rows.append(line if cells[0] else text(_time(header, 1, n_rows)) + line)
        else:
            times = _times_in_block(header, labels, n_rows, _number(cells[0]))
            filled = (column for column in labels if any(cells[column : column + 1]))
            rows += [tabbed(labels[i], text(times[i]), cells[i]) for i in filled]
        n_rows += 1
    return rows


def _times_in_block(
    header: Header, columns: Collection[int], row: int, x: float
) -> dict[int, float]:
    """Return the times of a row's channels. ``x`` is that of the first, where the file has it.

    The rows come in blocks, and each channel's samples stand at the top of a block.
    """
    sizes = [_number(header.get("Samples", {}).get(column, "")) for column in columns]
    n_blocks, place = divmod(row, max(1, *sizes))
    first = _time(header, 1, n_blocks * sizes[0] + place) if math.isnan(x) else x
    return {i: first - _time(header, 1, place) + _time(header, i, place) for i in columns}


def _time(header: Header, column: int, n_samples: float) -> float:
    start, step = (_number(header.get(key, {}).get(column, "")) for key in ("X0", "Delta_X"))
    return start + n_samples * step


def _number(cell: str) -> float:
    return float(cell.replace(",", ".")) if is_number(cell) else math.nan
