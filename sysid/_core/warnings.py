"""Warnings that point at the user's line, however deep in the package they arise."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted = ContextVar("muted", default=False)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning from the first frame outside sysid."""
    if _muted.get():
        return
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "sysid":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def muted() -> Iterator[None]:
    """Drop our warnings in this thread; ``catch_warnings`` would change the filters of all."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)
