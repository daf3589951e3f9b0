"""Whether residuals are what a noise model claims: independent of each other and of the response.

A model that is merely wrong also leaves coloured errors. But once they are whitened, they are still
large where the plant moves, and small where it rests. Sizes count by rank, so that noise with
heavy tails passes.
"""

import numpy as np
from scipy.special import chdtrc

from sysid._core.reduction import regress
from sysid._core.typing import Array
from sysid._engine.fitting.fit import Fit

# More samples would only find flaws that are too small to matter.
_SAMPLES = 3000
_LAGS, _SIZE_LAGS = 20, 5


def independence(fit: Fit) -> float:
    """Return the least p-value of three tests, over the outputs."""
    measured = np.vstack([y for _, y in fit.task.standard_records])
    responses, chances = measured - np.vstack(fit.errors), [1.0]
    for residuals, response in zip(np.vstack(fit.residuals).T, responses.T, strict=True):
        if (known := np.isfinite(residuals + response)).sum() > 2 * _LAGS and np.ptp(
            residuals[known]
        ):
            residuals, response = residuals[known], response[known]
            sizes = _ranks(np.abs(residuals))
            tests = [_colour(residuals, _LAGS), _colour(sizes, _SIZE_LAGS), _link(sizes, response)]
            chances += [chdtrc(n, n + _share(len(sizes)) * (chi2 - n)) for chi2, n in tests]
    return float(np.min(chances))


def _share(count: int) -> float:
    return min(_SAMPLES / count, 1.0)


def _ranks(values: Array) -> Array:
    return np.searchsorted(np.sort(values), values) / len(values)


def _colour(signal: Array, lags: int) -> tuple[float, int]:
    """Return the chi-square of Box and Pierce (1970), and its degrees of freedom."""
    x = (signal - signal.mean()) / (signal.std() or 1.0)
    return sum(float(x[lag:] @ x[:-lag]) ** 2 for lag in range(1, lags + 1)) / len(x), lags


def _link(sizes: Array, response: Array) -> tuple[float, int]:
    """Return the chi-square of a regression of the sizes on the response and on its speed."""
    speed = _ranks(np.abs(np.diff(response, prepend=response[0])))
    columns = np.column_stack([speed, np.roll(speed, 1), response, response**2])
    columns, sizes = columns - columns.mean(axis=0), sizes - sizes.mean()
    explained = columns @ regress(columns, sizes)
    return float(explained @ explained / (sizes.var() or 1.0)), columns.shape[1]
