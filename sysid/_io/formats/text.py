"""A text file as a grid: find the separator, and split the lines."""

import csv
import io
import re
import warnings
from functools import cached_property

import pandas as pd

from sysid._io.error import MAX_COLUMNS, TableError, check_shape, quote
from sysid._io.formats.decode import decode_lines
from sysid._io.options import ReadOptions
from sysid._io.table.cells import VALUES, Cell, Kind, kind_of, weight_as_data
from sysid._io.table.grid import Grid, chosen_lines, spread
from sysid._io.table.stamp_patterns import is_date

_BLANKS, _NONE = " ", "\n"
_SEPARATORS = ("\t", ";", "|", ",", _BLANKS)  # those that numbers never hold come first
_COMMENT = re.compile(r" *(?:#+(?![A-Z/0]+[!?]|N/A|NV\b)|%+|//+)(?![,;\t|])")
_RUN_TOGETHER = re.compile(r"(?=.*\d)(?=.*[,;\t| ])[-+\d.:/eET,;\t| ]+")
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_WORD_WITH_UNIT = re.compile(r"[^\s(\[]+(?: ?(?:\([^()]*\)|\[[^\[\]]*\]))?\S*|\S+")
# pandas before 3.1 may get the last digit of a float wrong unless it is asked not to.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class TextGrid(Grid):
    def __init__(self, content: bytes, options: ReadOptions):
        self._text = ["", *decode_lines(content, options.encoding)]
        self.lines = [line for line, text in enumerate(self._text) if text.strip(' \t\f,;|"')]
        self.separator: str = options.separator or self._find_separator(options)

    def cells(self, line: int) -> list[Cell]:
        return list(_split(self._text[line], self.separator))

    def is_comment(self, line: int) -> bool:
        return _COMMENT.match(self._text[line]) is not None

    def labels(self, line: int, like: list[Cell]) -> list[str]:
        comment = _COMMENT.match(self._text[line])
        text = self._text[line][comment.end() if comment else 0 :].strip(" ")
        cells = _split(text, self.separator)
        lined_up_with_tabs = self.separator == "\t" and len(cells) > len(like) and "" in cells[:-1]
        if self.separator != _BLANKS and len(cells) > 1 and not lined_up_with_tabs:
            return cells
        # Names hold spaces, and a header is often typed with another separator than the data.
        splits = [cells, _WORD_WITH_UNIT.findall(text), re.split(r"\s{2,}|\t", text.strip())]
        splits += [_split(text, ","), _split(text.partition(": ")[2], _BLANKS)]
        if self.separator == _BLANKS and len(like) > 1 and is_date(f"{like[0]} {like[1]}"):
            splits += [["date", *names] for names in splits]
        fallback = [text] if self.separator == _BLANKS else cells
        return next((names for names in splits if len(names) == len(like)), fallback)

    def irregular(self, lines: list[int], like: int) -> list[int]:
        widths, texts = self._widths, self._text
        return [
            line for line in lines if widths[line] != widths[like] or _COMMENT.match(texts[line])
        ]

    def copies(self, lines: list[int], originals: list[int]) -> list[int]:
        texts = {self._text[line] for line in originals}
        return [line for line in lines if self._text[line] in texts]

    def frame(self, lines: list[int], decimal: str | None) -> pd.DataFrame:
        width = max(self._widths[line] for line in lines)
        check_shape(len(lines), width)
        texts = [self._text[line] for line in lines]
        if self.separator == _NONE:
            cells = [text.strip().strip('"') for text in texts]
            return pd.DataFrame({0: cells}, index=lines, dtype=object)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # mixed columns are expected
            warnings.simplefilter("error", pd.errors.ParserWarning)  # cells would be lost
            frame = self._parse("\n".join(texts), width, decimal)
        if frame is None or len(frame) != len(lines):
            raise TableError(
                "A quotation mark is out of place, so the cells cannot be told apart. Remove it, "
                "or set `separator`.",
                line=next((line for line in lines if '"' in self._text[line]), None),
                option="separator",
            )
        return frame.set_axis(lines)

    def _parse(self, text: str, width: int, decimal: str | None) -> pd.DataFrame | None:
        known = decimal is not None and decimal != self.separator
        try:
            return pd.read_csv(
                io.BytesIO(text.encode(errors="replace")),
                sep=r"\s+" if self.separator == _BLANKS else self.separator,
                names=range(width),
                index_col=False,
                dtype=None if known else object,
                decimal=decimal if known else ".",
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=["", "NaN", "nan"],
                **_EXACT,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning):
            return None
        except OverflowError:  # an integer beyond the range of floats
            return self._parse(text, width, None)

    @cached_property
    def _widths(self) -> list[int]:
        mark = self.separator
        if mark == _BLANKS:
            return [
                len(_WORD.findall(text) if '"' in text else text.split()) for text in self._text
            ]
        return [
            len(_split(text, mark)) if '"' in text else text.count(mark) + 1 for text in self._text
        ]

    def _find_separator(self, options: ReadOptions) -> str:
        """Take the first separator that makes values of a fair share of the text."""
        lines = spread(chosen_lines(self.lines, options), 100)
        texts = [self._text[line][:2000] for line in lines if not self.is_comment(line)]
        scores = {mark: sum(_value_length(text, mark) for text in texts) for mark in _SEPARATORS}
        enough = max(0.5 * max(scores.values()), 0.1 * sum(_value_length(t, _NONE) for t in texts))
        best = next((mark for mark in scores if scores[mark] >= enough), _NONE)
        split = [line for line in lines if _value_length(self._text[line][:2000], best)]
        wholes = [kind_of(self._text[line].strip()) for line in split]
        if best in (",", _BLANKS) and set(wholes) == {Kind.NUMBER}:
            return self._one_column_or_two(best, split[0], options)
        return best

    def _one_column_or_two(self, separator: str, line: int, options: ReadOptions) -> str:
        """Settle lines such as "12,5" or "1 250" by the header."""
        if options.decimal == separator:
            return _NONE
        texts = (self._text[number] for number in reversed(self.lines[:100]) if number < line)
        header = next((text for text in texts if kind_of(text.strip()) is Kind.TEXT), None)
        if header is None or len(_split(header, separator)) > 1:
            return separator
        raise TableError(
            f"{quote(self._text[line])} may be one number or two. Set `separator` to 'none' or "
            f"{separator!r}.",
            line=line,
            option="separator",
        )


def _split(text: str, separator: str) -> list[str]:
    if separator == _BLANKS:
        return [word.strip('"') for word in _WORD.findall(text)]
    if separator == _NONE:
        return [text.strip().strip('"')]
    if '"' not in text:
        return [cell.strip() for cell in text.split(separator, MAX_COLUMNS)]
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell of enormous length
        return [text]
    return [cell.strip() for cell in cells]


def _value_length(text: str, separator: str) -> float:
    """Count the characters in values; none if the separator is absent or leaves numbers joined."""
    cells = _split(text, separator)
    kinds = [kind_of(cell) for cell in cells]
    if len(cells) < 2 and separator != _NONE:
        return 0
    pairs = list(zip(cells, kinds, strict=True))
    if any(kind is Kind.TEXT and _RUN_TOGETHER.fullmatch(cell) for cell, kind in pairs):
        return 0
    return weight_as_data(kinds) * sum(len(cell) for cell, kind in pairs if kind in VALUES)
