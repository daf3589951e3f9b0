"""Follow the minimum of a cost that changes with time (Wang 2009, section 2.4)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from sysid._core.arguments import evaluation_budget
from sysid._core.random import generator
from sysid._core.typing import Array, Seed
from sysid.solvers._driver import Callback, solve
from sysid.solvers._frame.base import Runnable
from sysid.solvers._frame.function_objective import FunctionObjective
from sysid.solvers._frame.objective import INFEASIBLE
from sysid.solvers._frame.optima import outdone
from sysid.solvers._frame.problem import Problem
from sysid.solvers._minimize import general_solver, pose, require_callables

_MEMORY_SIZE = 5
_NICHE_RADIUS = 0.1
_EXPLORING_SHARE = 0.4
# After a change the close search reaches this many times the recent moves, which fade by this.
_MARGIN, _FADING = 1.5, 0.7
# It has a few rounds. Its box then narrows by this, or widens if the best point is near its edge.
_ROUNDS, _ZOOM, _EDGE = 4, 3.0, 0.8
_LEAST_REACH = 1e-9


def track(
    function: Callable[[Array, Any], ArrayLike],
    bounds: ArrayLike | Bounds,
    times: Iterable[Any],
    solver: str | Runnable = "ACO-CSA",
    *,
    max_evaluations: int | None = None,
    vectorized: bool = False,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    random_state: Seed = None,
    callback: Callback | None = None,
) -> OptimizeResult:
    """Follow the minimum of ``function(x, t)`` in a box.

    At each time the remembered optima are evaluated again, which shows whether the cost has
    changed. The solver then searches the whole box with a fresh population, and after that the
    surroundings of the best point, as far as the optimum has lately been moving. The first search
    gets 40% of the budget. A noisy cost always counts as changed.

    Parameters
    ----------
    function : callable
        Maps a point of shape (d,) and one of ``times`` to a cost.
    times : iterable
        Taken one at a time and passed on as they are, so a generator may yield live data.
    max_evaluations : int, optional
        The budget at each time, everything included: by default 100 for each variable and at
        least 500.
    callback : callable, optional
        Called after each time with an ``OptimizeResult`` of its ``time``, ``x``, ``fun``,
        ``changed`` and ``nfev``. Return True or raise ``StopIteration`` to stop.
    bounds, solver, vectorized, constraints, integrality, random_state
        As in `minimize`. Constraints do not change; where they should, return ``inf``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        For n times: ``times``, the best points ``x`` (n, d), their costs ``fun`` (n,), and
        ``changed`` (n,), whether the cost differed from the time before. Also ``nfev`` in all,
        ``nit`` (n), ``message``, and ``success``, which is False if the run was stopped or at
        some time no feasible point had a finite cost.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, with the result of the finished times as its attribute ``result``.

    Examples
    --------
    >>> path = track(lambda x, t: (x[0] - t) ** 2, [(-5, 5)], [0.0, 0.5, 1.0], random_state=0)
    >>> abs(path.x[:, 0]).round(2).tolist()
    [0.0, 0.5, 1.0]
    """
    require_callables(function, callback)
    if not isinstance(times, Iterable):
        raise TypeError(f"times must be a sequence such as range(100), not {times!r}.")
    objective, lower, upper = pose(function, bounds, vectorized, constraints, integrality)
    default = 100 * max(len(lower), 5)
    budget = default if max_evaluations is None else evaluation_budget(max_evaluations)
    tracker = _Tracker(general_solver(solver), lower, upper, budget, generator(random_state))
    steps: list[OptimizeResult] = []
    try:
        for time in times:
            steps.append(tracker.step(_at(time, objective)))
            steps[-1].time = time
            if callback is not None and _stops(callback, steps[-1]):
                return _path(steps, len(lower), "Stopped by the callback.")
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = _path(steps, len(lower), "Interrupted.")
        raise
    if not steps:
        raise ValueError("times is empty, so there is nothing to track.")
    return _path(steps, len(lower))


@dataclass
class _Tracker:
    """What is carried from one time to the next. Distances are shares of the box's width."""

    solver: Runnable
    lower: Array
    upper: Array
    budget: int
    rng: np.random.Generator

    def __post_init__(self) -> None:
        #: Distinct good points and their costs, best first.
        self.points, self.costs = np.empty((0, len(self.lower))), np.empty(0)
        #: The best point before the last change.
        self.former: Array | None = None
        #: How far the close search reaches, and how far a change has lately moved the optimum.
        self.reach, self.severity = 0.1, 0.1

    def step(self, objective: FunctionObjective) -> OptimizeResult:
        """Spend one time's budget."""
        now = Problem(objective, self.lower, self.upper, self.budget)
        changed = self._recall(now)
        self._explore(now)
        for rounds_left in range(_ROUNDS, 0, -1):
            self._close_in(now, (self.budget - now.n_evaluations) // rounds_left)
        cost = self.costs[0] if self.costs[0] < INFEASIBLE else np.inf
        x = objective.decode(self.points[0])
        return OptimizeResult(x=x, fun=float(cost), changed=changed, nfev=now.n_evaluations)

    def _recall(self, now: Problem) -> bool:
        """Evaluate the memory again, and return whether any cost has changed."""
        if not len(self.points):
            return False
        before, self.costs = self.costs, now.evaluate(self.points)
        if np.array_equal(before, self.costs) or np.allclose(before, self.costs, 1e-12, 0.0):
            return False
        best, former = self.points[0], self.former
        if former is not None:
            self.severity = max(_distance(best, former, now), _FADING * self.severity)
        self.former, self.reach = best, max(self.reach, _MARGIN * self.severity)
        # A drift tends to go on, so the last move is tried once more.
        ahead = self.points[:0] if former is None else now.clip(2 * best - former)[None]
        ahead = ahead[: self.budget - now.n_evaluations]
        self._remember(now, ahead, now.evaluate(ahead))
        return True

    def _explore(self, now: Problem) -> None:
        """Search the whole box. The best point stays out, or it would draw in all the others."""
        share = _EXPLORING_SHARE if len(self.points) else 0.7
        budget = max(int(share * (self.budget - now.n_evaluations)), 0 if len(self.points) else 1)
        self._search(now, self.lower, self.upper, self.points[1:], budget)

    def _close_in(self, now: Problem, budget: int) -> None:
        """Search a small box, to which any solver scales its steps."""
        centre, radius = self.points[0], self.reach * now.width
        if isinstance(now.objective, FunctionObjective) and now.objective.integers is not None:
            radius = np.maximum(radius, 1.5 * now.objective.integers)
        box = now.clip(centre - radius), now.clip(centre + radius)
        self._search(now, *box, centre[None], budget)
        at_edge = _distance(self.points[0], centre, now) > _EDGE * self.reach
        self.reach = min(max(self.reach * (_ZOOM if at_edge else 1 / _ZOOM), _LEAST_REACH), 1.0)

    def _search(self, now: Problem, lower: Array, upper: Array, primer: Array, budget: int) -> None:
        if budget:
            found = solve(
                now.objective,
                lower,
                upper,
                self.solver,
                max_evaluations=budget,
                random_state=self.rng,
                primer=primer,
            )
            now.n_evaluations += found.nfev
            self._remember(now, found.x[None], np.array([found.fun]))
            if "optima" in found:
                self._remember(now, found.optima, found.optima_fun)

    def _remember(self, now: Problem, points: Array, costs: Array) -> None:
        points, costs = np.vstack([self.points, points]), np.r_[self.costs, costs]
        order = costs.argsort(kind="stable")
        distinct = order[~outdone(points, costs, _NICHE_RADIUS, now)[order]]
        kept = distinct[: min(_MEMORY_SIZE, 1 + self.budget // 20)]
        self.points, self.costs = points[kept], costs[kept]


def _distance(first: Array, second: Array, problem: Problem) -> float:
    return float(np.max(np.abs(first - second) / np.where(problem.width > 0, problem.width, 1.0)))


def _at(time: Any, objective: FunctionObjective) -> FunctionObjective:
    function: Callable[..., ArrayLike] = objective.function
    return replace(objective, function=lambda x: function(x, time))


def _stops(callback: Callback, step: OptimizeResult) -> bool:
    try:
        return bool(callback(OptimizeResult(step, x=step.x.copy())))
    except StopIteration:
        return True


def _path(steps: list[OptimizeResult], dimension: int, problem: str = "") -> OptimizeResult:
    costs = np.array([step.fun for step in steps])
    if not problem and (lost := int(np.isinf(costs).sum())):
        problem = f"No feasible point had a finite cost at {lost} of {len(steps)} times."
    times = [step.time for step in steps]
    return OptimizeResult(
        times=np.array(times) if all(map(np.isscalar, times)) else times,
        x=np.reshape([step.x for step in steps], (-1, dimension)),
        fun=costs,
        changed=np.array([step.changed for step in steps], dtype=bool),
        nfev=sum(step.nfev for step in steps),
        nit=len(steps),
        success=not problem,
        message=problem or f"Followed the minimum through {len(steps)} times.",
    )
