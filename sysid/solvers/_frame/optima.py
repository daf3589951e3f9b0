"""The distinct optima that a niching solver reports."""

from collections.abc import Callable

import numpy as np

from sysid._core.typing import Array, Mask
from sysid.solvers._frame.problem import Problem


def within(radius: float, centres: Array, points: Array, problem: Problem) -> Mask:
    """Say which points are within ``radius`` half-widths of a centre along every variable."""
    return np.asarray((np.abs(points - centres) <= radius * problem.width / 2).all(axis=-1))


def outdone(points: Array, costs: Array, radius: float, problem: Problem) -> Mask:
    """Say which points have a better one nearby; of equals, the first is the better."""
    ranks = costs.argsort(kind="stable").argsort()
    near = within(radius, points[:, None], points, problem)
    return np.asarray((near & (ranks < ranks[:, None])).any(axis=1))


def report_optima(
    problem: Problem, radius: float, candidates: Callable[[], list[tuple[Array, float]]]
) -> None:
    """Have the result list the best point and the distinct ``candidates``, best first."""

    def distinct() -> tuple[Array, Array]:
        found = [(problem.best_x, problem.best_cost), *candidates()]
        points, costs = np.empty((0, problem.dimension)), []
        for x, cost in sorted(found, key=lambda pair: pair[1]):
            if np.isfinite(cost) and not within(radius, x, points, problem).any():
                points = np.vstack([points, x])
                costs.append(cost)
        return points, np.array(costs)

    problem.extras["optima"] = lambda: distinct()[0]
    problem.extras["optima_fun"] = lambda: distinct()[1]
