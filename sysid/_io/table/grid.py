"""Lines of text as rows of cells: find the separator, and split the lines."""

import csv
import io
import re
import warnings
from bisect import bisect_left, bisect_right
from functools import cached_property

import pandas as pd

from sysid._io.error import MAX_COLUMNS, TableError, check_shape, quote
from sysid._io.options import ONE_COLUMN, ReadOptions
from sysid._io.table.cells import VALUES, CellKind, cell_kind, weight_as_data
from sysid._io.table.dates import is_date

#: Stands in for a line that a program's own reader took out, so that the others keep their numbers.
REMOVED = "\f"
_BLANKS = " "
_SEPARATORS = ("\t", ";", "|", ",", _BLANKS)  # those that numbers never hold come first
_COMMENT = re.compile(r" *(?:#+(?![A-Z/0]+[!?]|N/A|NV\b)|%+|//+)(?![,;\t|])")
_RUN_TOGETHER = re.compile(r"(?=.*\d)(?=.*[,;\t| ])[-+\d.:/eET,;\t| ]+")
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]+(?: ?(?:\([^()]*\)|\[[^\[\]]*\]))?\S*|\S+")


class Grid:
    """A file's lines as rows of cells, by line number from 1.

    `lines` lists the lines that are not blank, and `chosen` those that the options allow as data.
    """

    def __init__(self, texts: list[str], options: ReadOptions):
        self.texts = ["", *texts]
        self.lines = [line for line, text in enumerate(self.texts) if text.strip(' \t\f,;|"')]
        start = bisect_left(self.lines, options.first_line or (options.header or 0) + 1)
        self.chosen = self.lines[start : bisect_right(self.lines, options.last_line or len(texts))]
        self.separator: str = options.separator or self._find_separator(options)

    def cells(self, line: int) -> list[str]:
        return split_cells(self.texts[line], self.separator)

    def show(self, line: int) -> str:
        return quote(" ".join(filter(None, self.cells(line))))

    def is_comment(self, line: int) -> bool:
        return _COMMENT.match(self.texts[line]) is not None

    def labels(self, line: int, like: list[str]) -> list[str]:
        """Split a line into column names, if possible one for each cell of the data row `like`."""
        comment = _COMMENT.match(self.texts[line])
        text = self.texts[line][comment.end() if comment else 0 :].strip(" ")
        cells = split_cells(text, self.separator)
        lined_up_with_tabs = self.separator == "\t" and len(cells) > len(like) and "" in cells[:-1]
        if self.separator != _BLANKS and len(cells) > 1 and not lined_up_with_tabs:
            return cells
        # Names hold spaces, and a header is often typed with another separator than the data.
        splits = [cells, _WORD_WITH_UNIT.findall(text), re.split(r"\s{2,}|\t", text.strip())]
        splits += [split_cells(text, ","), split_cells(text.partition(": ")[2], _BLANKS)]
        if self.separator == _BLANKS and len(like) > 1 and is_date(f"{like[0]} {like[1]}"):
            splits += [["date", *names] for names in splits]
        fallback = [text] if self.separator == _BLANKS else cells
        widths = len(like), len(like) - (like[-1:] == [""])  # a row may end in a separator
        return next((names for names in splits if len(names) in widths), fallback)

    def frame(self, lines: list[int], decimal: str | None) -> pd.DataFrame:
        """Return the lines as a frame indexed by line number. Plain numbers are already parsed."""
        width = max(self.widths[line] for line in lines)
        check_shape(len(lines), width)
        text = "\n".join(self.texts[line] for line in lines)
        known = decimal not in (None, self.separator)
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                return pd.read_csv(
                    io.BytesIO(text.encode(errors="replace")),
                    sep=r"\s+" if self.separator == _BLANKS else self.separator,
                    names=range(width),
                    index_col=False,
                    dtype=None if known else object,
                    decimal=decimal if known else ".",
                    low_memory=False,  # or a column could be part floats and part text
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    keep_default_na=False,
                    na_values=["", "NaN", "nan"],
                ).set_axis(lines)
        except OverflowError:  # an integer beyond the range of floats
            return self.frame(lines, None)
        except (ValueError, pd.errors.ParserWarning):  # cells or lines would be lost
            line = next((line for line in lines if '"' in self.texts[line]), None)
            raise TableError("A quotation mark is out of place. Remove it.", line=line) from None

    @cached_property
    def widths(self) -> list[int]:
        mark = self.separator
        if mark == _BLANKS:
            return [
                len(_WORD.findall(text) if '"' in text else text.split()) for text in self.texts
            ]
        return [
            len(split_cells(text, mark)) if '"' in text else text.count(mark) + 1
            for text in self.texts
        ]

    def _find_separator(self, options: ReadOptions) -> str:
        """Return the first separator that splits enough of the text into numbers or stamps."""
        lines = spread(self.chosen, 100)
        texts = [self.texts[line][:2000] for line in lines if not self.is_comment(line)]
        scores = {mark: sum(_value_length(text, mark) for text in texts) for mark in _SEPARATORS}
        whole = sum(_value_length(text, ONE_COLUMN) for text in texts)
        enough = max(0.5 * max(scores.values()), 0.1 * whole)
        best = next((mark for mark in scores if scores[mark] >= enough), ONE_COLUMN)
        split = [line for line in lines if _value_length(self.texts[line][:2000], best)]
        wholes = [cell_kind(self.texts[line].strip()) for line in split]
        if best in (",", _BLANKS) and set(wholes) == {CellKind.NUMBER}:
            return self._one_column_or_two(best, split[0], options)
        return best

    def _one_column_or_two(self, separator: str, line: int, options: ReadOptions) -> str:
        """Use the header to decide whether a line such as "12,5" or "1 250" is one cell or two."""
        if options.decimal == separator:
            return ONE_COLUMN
        texts = (self.texts[number] for number in reversed(self.lines[:100]) if number < line)
        header = next((text for text in texts if cell_kind(text.strip()) is CellKind.TEXT), None)
        if header is None or len(split_cells(header, separator)) > 1:
            return separator
        doubt = f"{quote(self.texts[line])} may be one number or two."
        raise TableError(f"{doubt} Set `separator` to 'none' or {separator!r}.", line=line)


def spread(lines: list[int], count: int) -> list[int]:
    """Sample about `count` lines evenly, in runs of four so that alternating rows all show."""
    if len(lines) <= count:
        return lines
    starts = range(0, len(lines), 4 * len(lines) // count)
    return [line for start in starts for line in lines[start : start + 4]]


def split_cells(text: str, separator: str) -> list[str]:
    if separator == _BLANKS:
        return [word.strip('"') for word in _WORD.findall(text)]
    if '"' not in text:
        return [cell.strip() for cell in text.split(separator, MAX_COLUMNS)]
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell of enormous length
        return [text]
    return [cell.strip() for cell in cells]


def _value_length(text: str, separator: str) -> float:
    """Count the characters in values; none if the separator is absent or leaves numbers joined."""
    cells = split_cells(text, separator)
    kinds = [cell_kind(cell) for cell in cells]
    if len(cells) < 2 and separator != ONE_COLUMN:
        return 0
    pairs = list(zip(cells, kinds, strict=True))
    if any(kind is CellKind.TEXT and _RUN_TOGETHER.fullmatch(cell) for cell, kind in pairs):
        return 0
    return weight_as_data(kinds) * sum(len(cell) for cell, kind in pairs if kind in VALUES)
