"""Raw files of ngspice and LTspice."""

from sysid._io.error import TableError
from sysid._io.programs.lines import HEAD, FileLines, tabbed


def rewrite(lines: FileLines) -> FileLines | None:
    """Rewrite a SPICE raw file in ASCII, which has one value in each line."""
    head = [line.strip() for line in lines[:HEAD]]
    if not (head[0].startswith("Title:") and {"Variables:", "Values:"} <= set(head)):
        return None
    is_complex = any(line.startswith("Flags: complex") for line in head)
    if is_complex or sum(line.startswith("Plotname:") for line in lines) > 1:
        raise TableError("Of a SPICE raw file, only one real analysis is read. Save it alone.")
    first, last = head.index("Variables:"), head.index("Values:")
    names = [line.split()[1] for line in head[first + 1 : last] if line.split()[1:]]
    cells, width = " ".join(lines[last + 1 :]).split(), len(names) + 1  # with the point's number
    rows = ("\t".join(cells[at + 1 : at + width]) for at in range(0, len(cells), width))
    return [tabbed(*names), *rows, ""]
