"""Results of EnergyPlus."""

import re
from itertools import accumulate, pairwise

from sysid._io.programs.lines import FileLines, find_line


def rewrite(lines: FileLines) -> FileLines | None:
    """Rewrite EnergyPlus output: add years, and drop the reporting interval where names allow."""
    stamp = re.compile(r'^"? *(\d\d)/(\d\d) +(?=\d\d:)')
    if not (find_line("Date/Time", lines[:1]) and any(map(stamp.match, lines[1:3]))):
        return None
    days = [match.groups() if (match := stamp.match(line)) else ("", "") for line in lines[1:]]
    new_years = (before[0] == "12" and after[0] == "01" for before, after in pairwise(days))
    years = accumulate(new_years, initial=2000 if ("02", "29") in days else 2001)
    rows = (
        stamp.sub('"' * line.startswith('"') + rf"{year}-\1-\2 ", line)
        for year, line in zip(years, lines[1:], strict=True)
    )
    names = re.sub(r"\]\([\w ]+\)", "]", lines[0])
    is_unique = len(set(cells := re.split("[,;\t]", names))) == len(cells)
    return [names if is_unique else re.sub(r"(\[[^]]*\])(\([\w ]+\))", r"\2 \1", lines[0]), *rows]
