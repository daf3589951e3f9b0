"""First looks at a record through long linear regressions: dead times, and outputs for its gaps."""

import numpy as np

from sysid._core.records import Record
from sysid._core.reduction import lag_matrix, regress
from sysid._core.typing import Array
from sysid._engine.data.moves import is_single_sine
from sysid._engine.data.task import Task, fact, remembered

LONGEST_DEAD_TIME = 150
_WINDOW, _PAST_OUTPUTS = 4, 6


@remembered
def without_gaps(task: Task) -> Task:
    """Fill gaps in the outputs, for starts that regress on past outputs.

    Interpolation would hand such a regression the very sample that it predicts. So a long
    impulse response fills the gap, corrected by its last known error.
    """
    if not any(np.isnan(y).any() for _, y in task.records):
        return task
    lags = range(
        int(np.clip(task.n_samples // (10 * task.n_outputs * max(task.n_inputs, 1)), 1, 60))
    )
    blocks = [np.c_[lag_matrix(u, lags), np.ones(len(u))] for u, _ in task.standard_records]
    regressors, y = np.vstack(blocks), np.vstack([y for _, y in task.standard_records])
    for column in y.T:
        known = ~np.isnan(column)
        fitted = regressors @ regress(regressors[known], column[known], 1e-3)
        errors = (column - fitted)[known]
        persistence = max(errors[1:] @ errors[:-1] / (errors @ errors or 1.0), 0.0)
        last = errors[np.maximum(np.cumsum(known) - 1, 0)] if known.any() else 0.0
        column[~known] = (fitted + persistence * last)[~known]
    return task.with_outputs(task.by_record(task.scaling.restore(y)))


def is_sinusoidal(task: Task) -> bool:
    """Tell whether every input is one sine, which cannot tell a dead time from any other lag."""
    return all(map(is_single_sine, task.probe.T))


@fact
def dead_times(task: Task) -> tuple[int, ...]:
    """Return the first lag at which each input shows in the outputs, linearly or squared.

    A short window of lags slides over a regression on past outputs; the best is then trimmed.
    """
    if not task.n_inputs or is_sinusoidal(task):
        return (0,) * task.n_inputs
    records = without_gaps(task.excerpt(8000)).standard_records
    m, longest = (
        task.n_inputs,
        min(LONGEST_DEAD_TIME, task.typical_length // 6, 600 // max(task.n_inputs, 1)),
    )
    span = longest + _WINDOW
    if task.has_few_steps:  # the first step must not fall into the unused rows
        before = ((max(span, _PAST_OUTPUTS), 0), (0, 0))
        records = [Record(*(np.pad(own, before, "edge") for own in record)) for record in records]
    rows = [_rows(record, span) for record in records if len(record.u) > max(span, _PAST_OUTPUTS)]
    count = sum(map(len, rows))
    if not m or count < 4 * (2 * _WINDOW * m + _PAST_OUTPUTS * task.n_outputs):
        return (0,) * m
    gram = sum(block.T @ block for block in rows)
    assert isinstance(gram, np.ndarray)
    gram[np.diag_indices_from(gram)] += 1e-10 * np.maximum(gram.diagonal(), count)
    windows = [range(_WINDOW)] * m

    def misfit(channel: int, window: range) -> float:
        chosen = [*windows[:channel], window, *windows[channel + 1 :]]
        lags = [
            (i + part * m) * span + lag
            for i, own in enumerate(chosen)
            for lag in own
            for part in (0, 1)
        ]
        columns = np.r_[lags, 2 * m * span : len(gram)].astype(int)
        pivots = np.linalg.cholesky(gram[np.ix_(columns, columns)]).diagonal()[-task.n_outputs :]
        return float(2.0 * np.log(pivots).sum() + len(window) * 2.0 * np.log(count) / count)

    if misfit(0, windows[0]) < task.n_outputs * np.log(1e-8):
        return (0,) * m  # periodic signals predict themselves, and any delay would fit them
    for channel in task.input_order * min(m, 2):
        slid = min(
            (range(first, first + _WINDOW) for first in range(longest + 1)),
            key=lambda w: misfit(channel, w),
        )
        trimmed = (range(first, slid.stop) for first in range(max(slid.start - 20, 0), slid.stop))
        best = min(trimmed, key=lambda w: misfit(channel, w))
        # Of many lags one always looks best; it has to beat no delay by more than chance would.
        clear = misfit(channel, best) + 12.0 / count < misfit(channel, range(_WINDOW))
        windows[channel] = best if clear or best.start < _WINDOW else range(_WINDOW)
    return tuple(window.start for window in windows)


def _rows(record: Record, span: int) -> Array:
    u, y = record
    inputs = lag_matrix(np.hstack([u, u**2]), range(span))
    rows = np.hstack([inputs, np.ones((len(u), 1)), lag_matrix(y, range(1, _PAST_OUTPUTS + 1)), y])
    return rows[max(span, _PAST_OUTPUTS) :]
