"""HTML in which a plain string is always text."""

import re
from collections.abc import Iterable, Sequence
from html import escape

from sysid.report._wording import printable
from sysid.validation._display import Table

_VOID = {"img", "meta", "source"}
_WITH_EXPONENT = re.compile(r"(-?\d[\d.]*e[-+]\d+)")


class Markup(str):
    """Finished HTML. Joining or formatting it gives a plain string, which is text again."""

    __slots__ = ()


def tag(name: str, /, *children: str, **attributes: str) -> Markup:
    """Return an element; ``class_`` and ``http_equiv`` spell the attributes that Python cannot."""
    pairs = (
        f' {key.rstrip("_").replace("_", "-")}="{_text(value)}"'
        for key, value in attributes.items()
    )
    content = "".join(child if isinstance(child, Markup) else _text(child) for child in children)
    return Markup(f"<{name}{''.join(pairs)}>" + ("" if name in _VOID else f"{content}</{name}>"))


def _text(text: str) -> str:
    return escape(printable(text))


def unbroken(text: str) -> list[str]:
    """Return children in which no line ends inside a number such as 1e-07."""
    parts = enumerate(_WITH_EXPONENT.split(text))
    return [tag("span", part, class_="number") if index % 2 else part for index, part in parts]


def bullets(items: Iterable[str]) -> Markup:
    return tag("ul", *(tag("li", item) for item in items))


def table(content: Table) -> Markup:
    """Return a table that scrolls sideways where the page is too narrow for it."""
    words = {column % len(content.rows[0]) for column in content.left}

    def row(cells: Sequence[str], kind: str) -> Markup:
        styles = ("words" if column in words else "number" for column in range(len(cells)))
        pairs = zip(cells, styles, strict=True)
        return tag("tr", *(tag(kind, *unbroken(cell), class_=style) for cell, style in pairs))

    heads, *body = content.rows
    parts = tag("thead", row(heads, "th")), tag("tbody", *(row(cells, "td") for cells in body))
    return tag("div", tag("table", *parts), class_="scroll", tabindex="0")
