"""The options of the reader, checked once."""

import codecs
import string
from dataclasses import dataclass
from numbers import Integral

from sysid._io.error import TableError

_CHOICES = {"decimal": (".", ","), "date_order": ("dmy", "mdy", "ymd"), "clock": ("h:m", "m:s")}
_SEPARATORS = tuple(string.punctuation.replace('"', "") + " \t\n")
_SEPARATOR_NAMES = {
    "tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": "\n",
}  # fmt: skip


@dataclass(kw_only=True)
class ReadOptions:
    """See `read_table`. A separator of " " is any blanks, and a line end stands for none."""

    separator: str | None
    decimal: str | None
    encoding: str | None
    header: int | None
    first_line: int | None
    last_line: int | None
    date_order: str | None
    clock: str | None
    missing: tuple[str, ...]
    skip_bad: bool
    sheet: str | int | None
    variables: tuple[str, ...]

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            self._require(name, getattr(self, name) in choices, " or ".join(map(repr, choices)))
        for name, least in (("header", 0), ("first_line", 1), ("last_line", 1)):
            value = getattr(self, name)
            self._require(
                name, isinstance(value, Integral) and int(value) >= least, "a line number"
            )
        self._require("first_line", (self.first_line or 0) > (self.header or 0), "below `header`")
        self._require("encoding", _is_text_encoding(self.encoding), "an encoding, like 'cp1252'")
        self.separator = _SEPARATOR_NAMES.get(str(self.separator), self.separator)
        self._require("separator", self.separator in _SEPARATORS, "one mark, 'tab' or 'space'")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        value = getattr(self, name)
        if value is not None and not holds:
            raise TableError(f"`{name}` must be {wanted}, not {value!r}.", option=name)


def _is_text_encoding(name: object) -> bool:
    try:
        return isinstance(codecs.decode(b"", str(name)), str)
    except (LookupError, TypeError, ValueError):
        return False
