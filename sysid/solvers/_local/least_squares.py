"""Least squares, linear and nonlinear: the solvers that use a cost's Gauss-Newton model."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize import lsq_linear

from sysid._core.reduction import column_norms, svd
from sysid._core.typing import Array
from sysid.solvers._frame.base import Iterative, Solver
from sysid.solvers._frame.objective import Quadratic
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive

# Directions with a smaller share of the largest singular value are rounding, not data.
RANK_TOLERANCE = 1e-13


def minimum(cost: Quadratic, lower: Array | None = None, upper: Array | None = None) -> Array:
    """Return the exact minimum, in a box if one is given; of several, the shortest when scaled."""
    norms = column_norms(cost.factor)
    x: Array = np.linalg.lstsq(cost.factor / norms, cost.target, RANK_TOLERANCE)[0] / norms
    if lower is None or upper is None or ((lower <= x) & (x <= upper)).all():
        return x
    x, free = np.clip(x, lower, upper), lower < upper
    if free.any():
        target = cost.target - cost.factor[:, ~free] @ x[~free]
        box = (lower * norms)[free], (upper * norms)[free]
        scaled = (cost.factor / norms)[:, free]
        solution = lsq_linear(scaled, target, box, "bvls", tol=1e-14, max_iter=30 * len(x))
        x[free] = solution.x / norms[free]
    return np.clip(x, lower, upper)


@dataclass(kw_only=True)
class LS(Solver):
    """Linear least squares, bounded too: the exact optimum of a model linear in its parameters.

    For estimators only, and only with the squared loss.
    """

    is_local: ClassVar[bool] = True

    def run(self, problem: Problem, rng: np.random.Generator) -> str:
        if not isinstance(problem.objective, Quadratic):
            raise ValueError("LS needs a model linear in its parameters and the squared loss.")
        problem.evaluate(minimum(problem.objective, problem.lower, problem.upper))
        return "Solved exactly."


@dataclass(kw_only=True)
class LM(Iterative):
    """Levenberg-Marquardt, with the damping rule of Nielsen (1999). For estimators only.

    Variables that press against a bound are left out of the step. SciPy's ``least_squares`` is
    not used because it needs the whole Jacobian, which for a long record does not fit in memory.

    Parameters
    ----------
    tolerance
        Stop when no step can lower the cost by this share of it.
    damping
        The first damping, relative to the curvature along each variable.
    n_iterations
        The most Jacobians to compute.
    """

    is_local: ClassVar[bool] = True

    tolerance: Positive = 1e-9
    damping: Positive = 1e-6

    def run(self, problem: Problem, rng: np.random.Generator) -> str:
        x = problem.sample(1, rng)[0] if problem.start is None else problem.start
        cost, damping, scale = problem.evaluate(x)[0], self.damping, np.zeros(len(x))
        if not np.isfinite(cost):
            return "The cost at the start is not finite."
        for _ in problem.iterations():
            model = problem.local_model(x)
            if model is None:
                raise ValueError("LM needs a cost with residuals and derivatives.")
            if not np.isfinite(model.factor).all():
                return "The derivatives overflow."
            scale = np.maximum(0.5 * scale, column_norms(model.factor))
            descent = model.target @ model.factor
            free = np.where(descent > 0, x < problem.upper, x > problem.lower) & (descent != 0)
            if not free.any():
                return "Converged."
            left, values, right = svd(model.factor[:, free] / scale[free])
            along = np.where(values > RANK_TOLERANCE * values[0], model.target @ left, 0.0)
            growth = 4.0
            while True:
                share = values**2 / (values**2 + damping)
                if share * (2.0 - share) @ along**2 <= self.tolerance * cost:
                    if growth > 4.0 or along @ along <= self.tolerance * cost:
                        return "Converged."
                    damping /= 100.0  # only the damping holds the step back
                    continue
                step = np.zeros(len(x))
                step[free] = (along * values / (values**2 + damping)) @ right / scale[free]
                trial = problem.clip(x + step)
                if (new_cost := problem.evaluate(trial)[0]) < cost:
                    break
                damping, growth = damping * growth, 2.0 * growth
            change = model.factor @ (trial - x)
            promised = change @ (2.0 * model.target - change)
            quality = min((cost - new_cost) / promised, 1.0) if promised > 0 else 0.5
            damping = max(damping * max(0.05, 1.0 - (2.0 * quality - 1.0) ** 3), 1e-30)
            x, cost = trial, new_cost
        raise AssertionError("The problem ends the loop.")
