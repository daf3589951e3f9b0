"""The text formats of particular programs, such as CODESYS and TwinCAT.

Each ``rewrite`` gives the lines of its program's files as a plain table, and None for any other
file. Lines keep their numbers where they can.
"""

import re
from collections.abc import Callable
from itertools import islice

from sysid._io.programs import (
    codesys,
    energyplus,
    home_assistant,
    influxdb,
    labview,
    spice,
    twincat,
)
from sysid._io.programs.lines import HEAD, FileLines


def as_plain_table(lines: FileLines) -> FileLines:
    rewritten = (rewrite(lines) for rewrite in _PROGRAMS)
    return next(filter(None, rewritten), lines)


def _commenting(pattern: str, most: int | None = None) -> Callable[[FileLines], FileLines | None]:
    """Return a rewrite that turns lines into comments, if there is one near an end of the file."""
    matches = re.compile(pattern).fullmatch

    def rewrite(lines: FileLines) -> FileLines | None:
        if not any(map(matches, lines[:HEAD] + lines[-HEAD:])):
            return None
        chosen = set(islice((i for i, line in enumerate(lines) if matches(line)), most))
        return [f"# {line}" if i in chosen else line for i, line in enumerate(lines)]

    return rewrite


_PROGRAMS = (
    codesys.rewrite,
    twincat.rewrite,
    labview.rewrite,
    spice.rewrite,
    influxdb.rewrite,
    energyplus.rewrite,
    home_assistant.rewrite,
    _commenting(r"(\d+[sn]\t)+\d+d(\t\d+[sdn])+"),  # the widths and types in a USGS RDB file
    # A second Modelica table holds other signals, so its size must still interrupt the data.
    _commenting(r"(double|float) \w+ ?\(\d+, *\d+\)[^\d]*", most=1),
    _commenting(r"Step Information: .*"),  # a run of LTspice
    _commenting(r"-{40,}"),  # the rule on each page of ngspice
    _commenting(r'"?\$RT_COUNT\$.*'),  # the number of rows in a WinCC log
)
