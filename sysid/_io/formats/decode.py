"""From bytes to lines of text."""

import codecs
import re
from contextlib import suppress

from sysid._io.error import MAX_LINES, TableError, check_limit

_MARKS = {  # those of UTF-32 begin like those of UTF-16, so they come first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_JSON = re.compile(r'\s*(\{\s*"|\[\s*[-\d\[{"])')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*+$')
_LONGEST_CELL = 10  # lines


def decode_lines(content: bytes, encoding: str | None) -> list[str]:
    """Return the lines of a file; every quote in them is closed on its own line."""
    # Loggers that reserve their file in advance leave zeros at its end.
    text = _decode(content, encoding).replace("\ufeff", "").rstrip("\0\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        fault = "The file holds zero bytes, so it is damaged or not text."
        line = text.count("\n", 0, text.index("\0")) + 1
        raise TableError(f"{fault} If it is text, set `encoding`.", line=line)
    if _JSON.match(text) and text[-100:].rstrip().endswith(("]", "}")):
        raise TableError("This is a JSON file, which is not read. Save the data as CSV.")
    check_limit(text.count("\n"), MAX_LINES, "lines")
    lines = text.split("\n")
    return _close_quotes(lines) if '"' in text else lines


def _decode(content: bytes, encoding: str | None) -> str:
    known = encoding or _wide_encoding(content)
    for candidate in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        with suppress(UnicodeError):
            return content.decode(candidate)
    raise TableError(f"The file is not valid {known}. Set `encoding`.")


def _wide_encoding(content: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return encoding
    start = content[:1000].rstrip(b"\0")
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return None


def _close_quotes(lines: list[str]) -> list[str]:
    """Join cells that span lines, keeping the line numbers, and make stray quotes plain text."""
    odd = [index for index, line in enumerate(lines) if line.count('"') % 2][::-1]
    while odd:
        start = odd.pop()
        if odd and odd[-1] - start < _LONGEST_CELL and _OPEN_QUOTE.search(lines[start]):
            stop = odd.pop() + 1
            lines[start:stop] = [" ".join(lines[start:stop])] + [""] * (stop - start - 1)
        else:
            lines[start] = "\N{DOUBLE PRIME}".join(lines[start].rsplit('"', 1))
    return lines
