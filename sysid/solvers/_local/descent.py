"""Local searches: they descend from one point and stop at the nearest minimum."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.optimize

from sysid._core.typing import Array
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.objective import LARGEST_COST
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, Weight
from sysid.solvers._frame.unit_box import UnitBox, fold, unfold

_SUFFICIENT_DECREASE = 1e-4


@dataclass(kw_only=True)
class NelderMead(Iterative):
    """The simplex search of Nelder and Mead (1965), through SciPy.

    It starts at the estimator's starting point, or else at a random one.

    Parameters
    ----------
    n_iterations : int, optional
        Steps of the simplex.
    simplex_size : float
        Length of the first edges, in half-widths of the box.
    tolerance : float
        Size, in half-widths of the box, at which a simplex has converged.

    Notes
    -----
    The coefficients follow the dimension (Gao and Han 2012). A simplex can collapse short of a
    minimum, so the search starts again from its result until that no longer helps.
    """

    is_local: ClassVar[bool] = True

    simplex_size: Positive = 0.2
    tolerance: Weight = 1e-8

    def run(self, problem: Problem, rng: np.random.Generator) -> str:
        x, cost = problem.starting_point(rng)
        steps = problem.iterations()
        while True:
            next(steps)
            previous = cost
            x, cost = simplex_search(
                problem, x, self.simplex_size, lambda _: next(steps), xatol=self.tolerance
            )
            if cost >= previous - self.tolerance * abs(cost):
                return "The simplex has converged."


def simplex_search(
    problem: Problem,
    start: Array,
    edges: float | Array,
    after_step: Callable[[Array], object] | None = None,
    *,
    maxfev: float = math.inf,
    xatol: float = 0.0,
) -> tuple[Array, float]:
    """Run Nelder-Mead and return the best point that it evaluated, with its cost."""
    box = UnitBox(problem)
    best = start, math.inf

    # SciPy's own bounds clip the vertices, which flattens the simplex against a wall.
    def cost_at(coordinates: Array) -> float:
        nonlocal best
        x = box.decode(fold(coordinates))
        cost = float(problem.evaluate(x)[0])
        best = (x, cost) if cost < best[1] else best
        return min(cost, LARGEST_COST)

    corner = unfold(box.encode(start))
    options = {
        "initial_simplex": corner + np.eye(box.dimension + 1, box.dimension, k=-1) * edges,
        "adaptive": box.dimension > 2,
        "maxfev": maxfev,
        "maxiter": math.inf,
        "xatol": xatol,
        "fatol": math.inf,
    }
    scipy.optimize.minimize(
        cost_at, corner, method="Nelder-Mead", callback=after_step, options=options
    )
    return best


@dataclass(kw_only=True)
class SteepestDescent(Iterative):
    """Steps against the gradient (Wang 2009, eq. 2.7), projected onto the box.

    It starts at the estimator's starting point, or else at a random one, and takes finite
    differences where the cost has no derivatives.

    Parameters
    ----------
    n_iterations : int, optional
        Steps.
    step_size : float, optional
        A constant alpha. By default alpha doubles after each step and is halved until the cost
        falls by enough (Armijo's rule); the thesis leaves it open.
    tolerance : float
        Length of a step, in half-widths of the box, at which the search has converged.
    """

    is_local: ClassVar[bool] = True

    step_size: Positive | None = None
    tolerance: Weight = 1e-10

    def run(self, problem: Problem, rng: np.random.Generator) -> str | None:
        problem.require_finite_box()
        x, cost = problem.starting_point(rng)
        alpha = self.step_size or math.inf
        for _ in problem.iterations():
            gradient = problem.gradient(x, cost)
            if self.step_size is None and gradient.any():
                alpha = min(2 * alpha, float(problem.width.max() / np.abs(gradient).max()))
            while True:
                trial = problem.clip(x - alpha * gradient) if gradient.any() else x
                if (np.abs(trial - x) <= self.tolerance * problem.width / 2).all():
                    return "The step has become negligible."
                trial_cost = float(problem.evaluate(trial)[0])
                expected = _SUFFICIENT_DECREASE * float(gradient @ (x - trial))
                if self.step_size is not None or trial_cost < cost - expected:
                    break
                alpha /= 2
            x, cost = trial, trial_cost
        return None
