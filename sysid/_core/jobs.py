"""Jobs for whichever backend joblib has been given."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend

_Result = TypeVar("_Result")
# A backend that returns only whole batches gets so many jobs per worker at a time.
_BATCH = 4


def as_finished(jobs: Sequence[Callable[[], _Result]], n_jobs: int | None) -> Iterator[_Result]:
    """Yield the results in any order, as soon as the backend gives them."""
    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs, return_as="generator_unordered")(delayed(job)() for job in jobs)
        return
    size = _BATCH * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as parallel:
        for first in range(0, len(jobs), size):
            # Such a backend uses plain pickle, which cannot send a lambda.
            portable = (wrap_non_picklable_objects(job) for job in jobs[first : first + size])
            yield from parallel(delayed(job)() for job in portable)
