"""A time by which a search has to end. Its loops ask for it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# By the clock of the calendar, which workers share.
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    pass


@contextmanager
def until(deadline: float) -> Iterator[None]:
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def deadline() -> float:
    return _deadline.get()


def check_time() -> None:
    if time.time() > _deadline.get():
        raise OutOfTimeError
