"""Warnings that point at the user's line, however deep in the package they arise."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

_muted = ContextVar("muted", default=False)
# One list for each `listening` block that is open, the innermost last.
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning from the first frame outside sysid."""
    for listener in _listeners.get():
        listener.append(f"{category.__name__}: {message}")
    if _muted.get():
        return
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "sysid":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def muted() -> Iterator[None]:
    """Drop our warnings in this thread; ``catch_warnings`` would change the filters of all."""
    with _set(_muted, True), _set(_listeners, ()):
        yield


def listening() -> AbstractContextManager[None]:
    """Note our warnings for `heard`, even those that the user's filters hide."""
    return _set(_listeners, (*_listeners.get(), []))


def heard() -> tuple[str, ...] | None:
    """Return the warnings of the innermost `listening` block so far, or None outside of one."""
    listeners = _listeners.get()
    return tuple(dict.fromkeys(listeners[-1])) if listeners else None


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
