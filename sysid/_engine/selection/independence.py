"""Whether residuals are what a noise model claims: independent of each other and of the input.

A model that is merely wrong also leaves coloured errors. But once they are whitened, they still
follow the input, or are large where the plant moves. Sizes count by rank, so that noise with heavy
tails passes.
"""

import numpy as np
from scipy.special import chdtrc

from sysid._core.reduction import lag_matrix, regress
from sysid._core.typing import Array, Indices
from sysid._engine.fitting.fit import Fit

# More samples would only find flaws that are too small to matter.
_SAMPLES = 3000
_LAGS, _FEW_LAGS = 20, 5
_MOST_ROWS = 20_000


def independence(fit: Fit, lag: int = 0) -> float:
    """Return the least p-value of several tests, over the outputs.

    They look at the signals from ``lag`` on. Under feedback, the present input holds the noise.
    """
    inputs, measured = (np.vstack(side) for side in zip(*fit.task.standard_records, strict=True))
    responses, chances = measured - np.vstack(fit.errors), [1.0]
    inputs, responses = np.roll(inputs, lag, axis=0), np.roll(responses, lag, axis=0)
    for residuals, response in zip(np.vstack(fit.residuals).T, responses.T, strict=True):
        rows = np.flatnonzero(np.isfinite(residuals + response))[:_MOST_ROWS]
        if len(rows) > 2 * _LAGS and np.ptp(residuals[rows]):
            share = min(_SAMPLES / len(rows), 1.0)
            tests = _tests(residuals[rows], np.nan_to_num(response), inputs[: rows[-1] + 1], rows)
            chances += [chdtrc(n, n + share * (chi_square - n)) for chi_square, n in tests]
    return float(np.min(chances))


def own_share(fit: Fit) -> float:
    """Return the share of the errors that a curve in the inputs and the response explains."""
    inputs, measured = (np.vstack(side) for side in zip(*fit.task.standard_records, strict=True))
    shares = [0.0]
    for errors, y in zip(np.vstack(fit.errors).T, measured.T, strict=True):
        known = np.isfinite(errors)
        u, response = inputs[known], (y - errors)[known, None]
        columns = np.hstack([u, u**2, u * response, response, response**2, response**3])
        shares.append(_link(errors[known], columns)[0] / max(len(u), 1))
    return max(shares)


def _tests(residuals: Array, response: Array, u: Array, rows: Indices) -> list[tuple[float, int]]:
    """Return the chi-square and the degrees of freedom of each test."""
    sizes, y = _ranks(np.abs(residuals)), response[: len(u), None]
    speed = _ranks(np.abs(np.diff(y[:, 0], prepend=y[0])))
    tests = [_colour(residuals, _LAGS), _colour(sizes, _FEW_LAGS)]
    tests.append(_link(sizes, np.column_stack([speed, np.roll(speed, 1), y, y**2])[rows]))
    for own in u.T[:, :, None]:
        curved = np.hstack([own**2, own**3, own * np.roll(own, 1), own * y, y**2])
        for signals, lags in ((own, _LAGS), (own, 2 * _FEW_LAGS), (curved, _FEW_LAGS)):
            lags = max(min(lags, len(rows) // (5 * signals.shape[1])), 1)
            tests.append(_link(residuals, lag_matrix(signals, range(lags))[rows]))
    return tests


def _ranks(values: Array) -> Array:
    return np.searchsorted(np.sort(values), values) / len(values)


def _colour(signal: Array, lags: int) -> tuple[float, int]:
    """Return the chi-square of Box and Pierce (1970), and its degrees of freedom."""
    x = (signal - signal.mean()) / (signal.std() or 1.0)
    return sum(float(x[lag:] @ x[:-lag]) ** 2 for lag in range(1, lags + 1)) / len(x), lags


def _link(target: Array, columns: Array) -> tuple[float, int]:
    """Return the chi-square of a regression, and its degrees of freedom."""
    columns, target = columns - columns.mean(axis=0), target - target.mean()
    explained = columns @ regress(columns, target)
    return float(explained @ explained / (target.var() or 1.0)), columns.shape[1]
