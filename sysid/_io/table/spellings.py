"""A column of text, grouped by how its cells are spelled."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sysid._core.typing import Indices, Mask
from sysid._io.table.cells import Kind, kind_of

_ANY_DIGIT = str.maketrans("012345678", "999999999")


class Spellings:
    """Cells that differ only in their digits form a group, and one example stands for it.

    A million cells have a few dozen spellings, so every cell is checked at little cost.
    """

    def __init__(self, cells: list[str], lines: Indices, missing: tuple[str, ...]):
        marked = set(missing)
        cells = ["NaN" if cell in marked else cell for cell in cells] if marked else cells
        self.cells: NDArray[Any] = np.array(cells, dtype=object)
        self.lines = lines
        text = "\n" + "\n".join(cells)
        for start in "\n-+(\u2212":  # "0,125" proves a decimal comma, and "1,125" does not
            text = text.replace(f"{start}0", f"{start}\0")
        shapes = np.array(text.translate(_ANY_DIGIT).replace("\0", "0").split("\n")[1:], object)
        codes, _ = pd.factorize(shapes)
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        self.groups: dict[str, Indices] = {cells[rows[0]]: rows for rows in members}
        self.kinds = {example: kind_of(example) for example in self.groups}

    def examples(self, kind: Kind) -> list[str]:
        return [example for example in self.groups if self.kinds[example] is kind]

    def counts(self) -> Counter[Kind]:
        counts: Counter[Kind] = Counter()
        for example, rows in self.groups.items():
            counts[self.kinds[example]] += len(rows)
        return counts

    def filled(self) -> Mask:
        """Mark the cells that are neither empty nor marked as missing."""
        mask = np.ones(len(self.cells), dtype=bool)
        for example in self.examples(Kind.EMPTY) + self.examples(Kind.MISSING):
            mask[self.groups[example]] = False
        return mask

    def line_of(self, example: str) -> int:
        return int(self.lines[self.groups[example][0]])

    @cached_property
    def first_stamp(self) -> str:
        return self.examples(Kind.STAMP)[0]
