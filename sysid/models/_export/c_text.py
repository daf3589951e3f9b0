"""Numbers, tables, functions and comments as C text."""

import re
import textwrap
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

Lines = list[str]


def literal(value: float) -> str:
    """Write a double exactly."""
    return repr(float(value)).replace("inf", "HUGE_VAL").replace("nan", "NAN")


def indented(lines: Iterable[str]) -> Lines:
    return [f"    {line}" if line else "" for line in lines]


def table(name: str, values: ArrayLike, kind: str = "double") -> Lines:
    """Define a flat array of constants. C has no empty arrays, so the least is one zero."""
    flat = np.ravel(values) if np.size(values) else [0]
    listed = [literal(value) if kind == "double" else str(value) for value in flat]
    head = f"static const {kind} {name}[{len(listed)}] = {{"
    rows = textwrap.wrap(", ".join(listed), 88, break_on_hyphens=False)
    return [f"{head}{rows[0]}}};"] if len(head + rows[0]) < 94 else [head, *indented(rows), "};"]


def function(signature: str, body: Lines) -> Lines:
    """Define a function, and tell the compiler which arguments it has no use for."""
    code = re.sub(r"/\*.*?\*/", "", "\n".join(body))
    arguments = re.findall(r"(\w+)[,)]", signature)
    unused = [f"(void){name};" for name in arguments if not re.search(rf"\b{name}\b", code)]
    return [signature, "{", *indented(unused + body), "}", ""]


def advance_and_hold(prefix: str, advance: Lines, hold: Lines) -> Lines:
    """Define the two functions that every structure gives."""
    return [
        *function(f"static void {prefix}_advance(double *x, const double *u, double *y)", advance),
        *function(f"static int {prefix}_hold(double *x, const double *u, int steady)", hold),
    ]


def harmless(text: str) -> str:
    """Make text safe for one line of a comment.

    Only printable ASCII stays, less the backslash, which joins lines, and the question mark,
    which starts a trigraph.
    """
    plain = re.sub(r"[^ -~]|[\\?]", lambda match: f"<U+{ord(match[0]):04X}>", text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)", " ", plain)


def comment(lines: Iterable[str]) -> Lines:
    return ["/*", *(f" * {harmless(line)}".rstrip() for line in lines), " */"]
