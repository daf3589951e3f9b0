"""The one criterion by which fits are compared, within a family and between families."""

import math
from typing import NamedTuple

import numpy as np

from sysid._engine.fitting.bic import EXACT
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.modes import SLOW_MODE_SIZE, idle_share, slow_mode_share, slowness
from sysid._engine.selection.held_out import (
    divergence_rate,
    input_noise_error,
    linearized_held_out_error,
)

# The charge for each fitted first state, in chi-square: that of AIC.
_STATE_CHARGE = 2.0
# The charge, in log cost, for a model that diverges on every test input.
_DIVERGENCE_CHARGE = 3.0
# The charge for a model with so many parameters that it could fit anything.
_OVERSIZE_CHARGE = 1e3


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
        error = math.log(max(self.error + self.input_noise, EXACT))
        return float(error + self.overfit + self.instability + bic_penalty * self.size)


def rate(fit: Fit) -> Rating:
    """Rate a fit by its training error."""
    charge = _STATE_CHARGE * _n_states(fit) + _n_unscored(fit)
    error, overfit = fit.cost, charge / max(fit.objective.count, 1)
    if is_oversized(fit) and np.isfinite(error):
        error, overfit = 1.0, _OVERSIZE_CHARGE + fit.size
    if not EXACT < fit.cost < 1.0:
        return Rating(error, 0.0, fit.size, 0.0, overfit)
    # Glitches can swamp the error of every finalist, so they have to steer the search itself.
    noise = input_noise_error(fit) if fit.task.n_inputs and fit.task.probe[1].any() else 0.0
    return Rating(error, noise, *size_and_instability(fit), overfit)


def rate_held_out(fit: Fit) -> Rating:
    """Rate a fit by a quick held-out error, where each fold holds only a part of the evidence."""
    rating = rate(fit)
    if fit.task.has_few_steps or is_oversized(fit) or not EXACT < fit.cost < np.inf:
        return rating
    # That error shows what correlated residuals cost, so the penalty is that for white ones.
    penalty = np.log(fit.objective.count) / fit.objective.count
    overfit = rating.overfit + penalty * rating.size
    return rating._replace(error=linearized_held_out_error(fit), size=0.0, overfit=overfit)


def _n_states(fit: Fit) -> int:
    return 0 if fit.objective.measured_states else sum(map(len, fit.hidden))


def _n_unscored(fit: Fit) -> int:
    """Count the samples that only fill the delay lines. Each is as good as a fitted state."""
    objective, records = fit.objective, fit.task.records
    measured = sum(int(np.count_nonzero(own == own)) for own in objective.measured_states)
    scored = sum(stretch.y.size for stretch in objective.stretches)
    return sum(y.size for _, y in records) - scored - measured


def is_oversized(fit: Fit) -> bool:
    return 2 * fit.size + _n_states(fit) > max(fit.objective.count, 1) and fit.size > 2


def size_and_instability(fit: Fit, reach: float = 1.0) -> tuple[float, float]:
    """Return the number of parameters, and the charge for diverging on other inputs.

    A slow mode adds to the first, and to the second too if the input does not drive it.
    """
    share = slow_mode_share(fit)
    charge = _DIVERGENCE_CHARGE * divergence_rate(fit, reach) + idle_share(fit, share)
    return fit.size + SLOW_MODE_SIZE * slowness(share), charge
