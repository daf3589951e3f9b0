"""The one criterion by which fits are compared, within a family and between families."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from sysid._core.typing import Array
from sysid._engine.fitting.fit import Fit
from sysid._engine.selection.held_out import divergence_rate, input_noise_error, slow_mode_share

#: A cost below this is exact to single precision; only the size of a model counts from there.
EXACT = 1e-13
# The charge for each fitted first state, in chi-square: that of AIC.
_STATE_CHARGE = 2.0
# The charge, in log cost, for a model that diverges on every test input.
_DIVERGENCE_CHARGE = 3.0
# The charge for a model with so many parameters that it could fit anything.
_OVERSIZE_CHARGE = 1e3
# However strongly residuals are correlated, they count as at least this many samples.
_FEWEST_INDEPENDENT = 30


class Rating(NamedTuple):
    """What counts against a fit. The error is that on its training data, or on held-out data."""

    #: Mean squares, in variances of the output.
    error: float
    input_noise: float
    #: The number of parameters.
    size: float
    #: Charges in log cost. Held-out error shows ``overfit`` by itself.
    instability: float
    overfit: float = 0.0

    def score(self, bic_penalty: float) -> float:
        """Return the criterion: the lower, the better."""
        error = np.log(max(self.error + self.input_noise, EXACT))
        return float(error + self.overfit + self.instability + bic_penalty * self.size)


def rate(fit: Fit) -> Rating:
    """Rate a fit by its training error."""
    error, overfit = fit.cost, _STATE_CHARGE * _n_states(fit) / max(fit.objective.count, 1)
    if is_oversized(fit) and np.isfinite(error):
        error, overfit = 1.0, _OVERSIZE_CHARGE + fit.size
    if not EXACT < fit.cost < 1.0:
        return Rating(error, 0.0, fit.size, 0.0, overfit)
    # Glitches can swamp the error of every finalist, so they have to steer the search itself.
    noise = input_noise_error(fit) if fit.task.n_inputs and fit.task.probe[1].any() else 0.0
    return Rating(error, noise, fit.size, instability(fit), overfit)


def _n_states(fit: Fit) -> int:
    return 0 if fit.model.structure.measures_state else sum(map(len, fit.hidden))


def is_oversized(fit: Fit) -> bool:
    return 2 * fit.size + _n_states(fit) > max(fit.objective.count, 1) and fit.size > 2


def instability(fit: Fit, reach: float = 1.0) -> float:
    """Return the charge for diverging on other inputs, and for modes slower than the record."""
    return _DIVERGENCE_CHARGE * divergence_rate(fit, reach) + slow_mode_share(fit)


def bic_penalty(fit: Fit, search_cost: float = 0.0) -> float:
    """Return by how much a parameter must lower the log cost: BIC, for correlated residuals.

    ``search_cost`` is the gain, in chi-square, that the best of many useless candidates shows.
    """
    count = max(fit.objective.count, 2)
    time = correlation_time(fit.residuals) if fit.cost > EXACT else 1.0
    independent = max(count / time, min(count, _FEWEST_INDEPENDENT))
    return float(np.log(independent) / independent + search_cost / count)


def correlation_time(residuals: Sequence[Array]) -> float:
    """Return how many residuals carry the information of one independent sample."""
    series = np.nan_to_num(np.concatenate(residuals), posinf=0.0, neginf=0.0)
    if not 0.0 < (size := np.abs(series).max()) < 1e100:
        return 1.0
    spectrum = np.abs(fft.rfft(series / size, fft.next_fast_len(2 * len(series)), axis=0)) ** 2
    covariance = fft.irfft(spectrum.sum(axis=1))[: len(series) // 8 + 1]
    squares = (covariance[1:] / covariance[0]) ** 2
    # Summed while they stand out of the scatter that white residuals would show.
    quiet = np.convolve(np.r_[squares, 0.0], np.ones(10) / 10)[9:] < 4.0 / len(series) + 0.005
    return 1.0 + 2.0 * float(squares[: np.argmax(quiet) + 1].sum())
