"""The boxes in which named solvers search, when the user's bounds do not settle it.

The fit that ``solver="auto"`` found tells how large a box has to be. It is never its center,
and never a start.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sysid._core.reduction import column_norms
from sysid._core.typing import Array
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.objective import SimulationError
from sysid.models._base.structure import Region
from sysid.solvers._frame.objective import Objective, Quadratic
from sysid.solvers._local.least_squares import RANK_TOLERANCE, minimum


@dataclass(frozen=True, eq=False)
class Mapped(Objective):
    """An objective, seen in the coordinates of a region."""

    objective: Objective
    region: Region

    def costs(self, candidates: Array, cutoff: Array | None = None) -> Array:
        return self.objective.costs(self.region.decode(candidates), cutoff)

    def local_model(self, x: Array) -> Quadratic | None:
        model = self.objective.local_model(self.region.decode(x[None])[0])
        if model is None:
            return None
        # The maps are linear in each variable alone, so these differences are exact.
        moved = self.region.decode(x + np.eye(len(x) + 1, len(x), -1))
        return Quadratic(model.factor @ (moved[1:] - moved[0]).T, model.target, model.floor)


def _affine(points: Array, origin: Array, axes: Array) -> Array:
    return origin + points @ axes


def _orthonormal(cost: Quadratic) -> tuple[Array, Array]:
    """Return axes (k, d) along which the cost is a sphere, and its target in them.

    These are the principal axes, so a smooth input puts the signal into few coordinates.
    """
    norms = column_norms(cost.factor)
    left, values, right = np.linalg.svd(cost.factor / norms, full_matrices=False)
    rank = max(int((values > RANK_TOLERANCE * values[0]).sum()), 1)
    return right[:rank] / np.maximum(values[:rank, None], 1e-300) / norms, cost.target @ left[
        :, :rank
    ]


def linear_region(cost: Quadratic) -> tuple[Region, Quadratic]:
    """Return the region around zero in which the cost is a sphere, and that sphere.

    No coordinate of the optimum can exceed the output's root mean square.
    """
    axes, target = _orthonormal(cost)
    total = cost.target @ cost.target + cost.floor
    reach = np.full(len(axes), np.sqrt(total) or 1.0)
    decode = partial(_affine, origin=np.zeros(axes.shape[1]), axes=axes)
    floor = cost.floor + max(float(cost.target @ cost.target - target @ target), 0.0)
    return Region(-reach, reach, decode), Quadratic(np.eye(len(axes)), target, floor)


def predictor_region(fit: Fit, objective: SimulationError, rng: np.random.Generator) -> Region:
    """Return a region near the one-step fit, as wide as leaves most candidates stable."""
    best = fit.model.theta[fit.free]
    one_step = SimulationError(fit.model, fit.task.one_step(), fit.free).local_model(best)
    axes, _ = _orthonormal(one_step)
    center = best + minimum(one_step)
    needed = np.linalg.norm(one_step.factor @ (best - center))
    trials, shift = rng.uniform(-1, 1, (48, len(axes))), rng.uniform(-0.4, 0.4, len(axes))
    reach, enough = 1.0, 100.0 * max(fit.cost, 1.0)
    while reach > 1e-3:
        # Off center, because on clean data the one-step fit is the answer.
        decode = partial(_affine, origin=center + reach * shift @ axes, axes=reach * axes)
        if np.mean(objective.costs(decode(trials)) < enough) >= 0.75:
            break
        reach /= 2.0
        if reach < 2.0 * needed:  # one-step bias would leave the optimum outside
            center = best + (center - best) / 2.0
            needed /= 2.0
    return Region(-np.ones(len(axes)), np.ones(len(axes)), decode)


def bounded_region(fit: Fit, objective: SimulationError) -> Region:
    """Return the user's bounds. An open side reaches past both zero and the fit."""
    lower, upper = fit.box(fit.size)
    if np.isfinite([lower, upper]).all():
        return Region(lower, upper)
    best = fit.model.theta[fit.free]
    smooth = SimulationError(fit.model, fit.task, fit.free, fit_states=objective.fit_states)
    # The change that moves the output by one standard deviation, or doubles the parameter.
    effects = np.nan_to_num(column_norms(smooth.local_model(best).factor), nan=1.0, posinf=1.0)
    margin = np.maximum(1.0 / effects, np.abs(best))
    near = np.clip(0.0, lower, upper)
    return Region(
        np.where(np.isfinite(lower), lower, np.minimum(near, best) - margin),
        np.where(np.isfinite(upper), upper, np.maximum(near, best) + margin),
    )
