"""A line that says what a long fit is doing."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

# In seconds: how long a fit stays silent unless asked, and how often its line is drawn.
_PATIENCE, _REFRESH = 3.0, 0.5


@dataclass
class _Line:
    title: str
    step: str = "starting"
    began: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)

    def draw(self, delay: float) -> None:
        """Rewrite the line until the fit ends, and then wipe it out."""
        shown, wait = "", delay
        while True:
            is_over = self.ended.wait(wait)
            text = f"{self.title}, {time.monotonic() - self.began:.0f} s: {self.step}"[:79]
            if (text := text if self.step and not is_over else "") != shown:
                sys.stderr.write(f"\r{text:{len(shown)}}" + "\r" * (not text))
                sys.stderr.flush()
            if is_over:
                return
            shown, wait = text, _REFRESH


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def progress(title: str, verbose: bool | None) -> Iterator[None]:
    """Show the steps of a fit. With None, do so after some seconds, if somebody can see them."""
    if is_shown() or not (_is_watched() if verbose is None else verbose):
        yield
        return
    token = _line.set(line := _Line(title))
    # The fit itself may spend many seconds in one step.
    thread = threading.Thread(target=line.draw, args=[0.0 if verbose else _PATIENCE], daemon=True)
    thread.start()
    try:
        yield
    finally:
        line.ended.set()
        _line.reset(token)
        thread.join()


def is_shown() -> bool:
    return _line.get() is not None


def doing(step: str) -> None:
    """Name the present step. An empty name hides the line."""
    if (line := _line.get()) is not None:
        line.step = step


def _is_watched() -> bool:
    """Tell whether this is the main thread of a terminal or a notebook. Workers stay silent."""
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return False
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or getattr(sys.stderr, "isatty", bool)()
