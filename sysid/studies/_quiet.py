"""Keeps the warnings of single fits out of a study, whose table says the same."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sklearn.exceptions import ConvergenceWarning

from sysid import exceptions

_CATEGORIES = (ConvergenceWarning, *(getattr(exceptions, name) for name in exceptions.__all__))

# The filters belong to the process, so of the runs on its threads only the last restores them.
_lock, _restore = threading.Lock(), ExitStack()
_users = 0


@contextmanager
def quiet() -> Iterator[None]:
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(warnings.catch_warnings())
            for category in _CATEGORIES:
                warnings.simplefilter("ignore", category)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
