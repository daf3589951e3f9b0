"""A solver's view of one run, and the one place that keeps its books."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.compiling import kernel
from sysid._core.typing import Array
from sysid.solvers._frame.objective import FINISHED_COSTS, Objective, Quadratic

_DIFFERENCE_STEP = math.sqrt(np.finfo(float).eps)
_TRIES_FOR_A_START = 1000


class EndOfRun(BaseException):
    """Unwinds a solver. Not an ``Exception``, which a wrapped optimizer might swallow."""

    def __init__(self, problem: "Problem", message: str, *, exhausted: bool) -> None:
        self.problem, self.message, self.exhausted = problem, message, exhausted


@dataclass(eq=False, repr=False)
class Problem:
    """A cost in a box, as a solver's ``run`` receives it.

    It counts evaluations, keeps the best point and ends the run at the budget, so a solver can
    loop for ever and need return nothing.

    Attributes
    ----------
    lower, upper, width : ndarray of shape (d,)
        The box. A variable with equal bounds is fixed.
    dimension : int
        The number of variables, d.
    start : ndarray of shape (d,) or None
        A starting point for local solvers.
    best_x, best_cost
        The best point so far.
    n_evaluations, n_iterations : int
        The counts so far.
    extras : dict
        What a solver puts here appears in the result. A callable is called when the run is over.
    """

    objective: Objective
    lower: Array
    upper: Array
    max_evaluations: float = math.inf
    max_iterations: float = math.inf
    start: Array | None = None
    primer: Array | None = None
    callback: Callable[["Problem"], object] | None = None
    show_progress: Callable[[float, float], None] | None = None
    # Unless the solver marks its iterations, each call of `evaluate` is one.
    marks_iterations: bool = False
    extras: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.dimension = len(self.lower)
        self.width: Array = self.upper - self.lower
        self.n_evaluations = 0
        self.n_iterations = 0
        self.best_x: Array = np.full(self.dimension, np.nan)
        self.best_cost = math.inf
        self._improving_batches: list[tuple[int, bytes]] = []
        self._reported_at = 0

    @property
    def elapsed(self) -> float:
        """The spent share of the run, 0 to 1, by evaluations or iterations: the larger."""
        return max(
            self.n_evaluations / self.max_evaluations, self.n_iterations / self.max_iterations
        )

    def clip(self, points: Array) -> Array:
        """Return the nearest points in the box."""
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def require_finite_box(self) -> None:
        """Refuse infinite bounds."""
        if not np.isfinite(self.width).all():
            raise ValueError("This solver searches a box, so every bound must be finite.")

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draw (size, d) points uniformly from the box."""
        self.require_finite_box()
        return self.clip(self.lower + self.width * rng.random((size, self.dimension)))

    def first_population(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the (size, d) points that a population starts from, and their costs."""
        points = self.sample(size, rng)
        if self.primer is not None:
            points[: len(self.primer)] = self.clip(self.primer[:size])
        return points, self.evaluate(points)

    def starting_point(self, rng: np.random.Generator) -> tuple[Array, float]:
        """Return ``start`` and its cost, or else a random point, if possible of finite cost."""
        if self.start is None:
            (x,), (cost,) = self.first_population(1, rng)
        else:
            x, (cost,) = self.start.copy(), self.evaluate(self.start)
        for _ in range(_TRIES_FOR_A_START):
            if math.isinf(cost):
                x = self.sample(1, rng)[0]
                cost = self.evaluate(x)[0]
        return x, float(cost)

    def evaluate(self, candidates: ArrayLike, cutoff: Array | None = None) -> Array:
        """Return the (n,) costs of (n, d) candidates, or end the run if the budget is spent.

        One point of shape (d,) counts as (1, d). A candidate outside the box is evaluated at the
        nearest point inside. A cost that is not finite comes back as ``inf``. A candidate that
        costs more than its entry of ``cutoff`` may get any cost above that.
        """
        points = self._in_box(candidates)
        remaining = self.max_evaluations - self.n_evaluations
        if len(points) > remaining:
            if last := int(remaining):
                self._evaluate(points[:last], None if cutoff is None else cutoff[:last])
            raise self._out_of_evaluations()
        costs = self._evaluate(points, cutoff) if len(points) else np.empty(0)
        if not self.marks_iterations:
            self.count_iterations(1)
        return costs

    def local_model(self, x: Array) -> Quadratic | None:
        """Return the objective's Gauss-Newton model around ``x``, for one evaluation."""
        self._require_budget()
        model = self.objective.local_model(x)
        self.n_evaluations += model is not None
        return model

    def gradient(self, x: Array, cost: float | None = None) -> Array:
        """Return the gradient at ``x``: exact for one evaluation, or else by differences.

        Differences take one evaluation for each free variable, and one more unless the ``cost``
        at ``x`` is given. A slope that is not finite comes back as zero.
        """
        self._require_budget()
        gradient = self.objective.gradient(x)
        if gradient is None:
            gradient = self._differences(x, self.evaluate(x)[0] if cost is None else cost)
        else:
            self.n_evaluations += 1
        return np.where(np.isfinite(gradient), gradient, 0.0)

    def iterations(self) -> Iterator[int]:
        """Count a solver's main loop from 0. The callback is called after each pass."""
        self.marks_iterations = True
        while True:
            self.require_iteration()
            yield self.n_iterations
            self.count_iterations(1)

    def require_iteration(self) -> None:
        """End the run unless another iteration may begin."""
        if self.n_iterations >= self.max_iterations:
            raise EndOfRun(self, f"Completed {self.n_iterations} iterations.", exhausted=True)
        self._require_budget()

    def count_iterations(self, count: int) -> None:
        """Note that iterations were completed, and let the callback end the run."""
        self.n_iterations += count
        if self.callback is not None and self.report():
            raise EndOfRun(self, "Stopped by the callback.", exhausted=False)

    def report(self) -> bool:
        """Tell the callback of any new evaluations, and return whether it asks to stop."""
        if self.callback is None or self._reported_at == self.n_evaluations:
            return False
        self._reported_at = self.n_evaluations
        try:
            return bool(self.callback(self))
        except StopIteration:
            return True

    def record(self, costs: Array, point_at: Callable[[int], Array]) -> None:
        """Book evaluations. ``point_at(i)`` is asked only for the first of the lowest costs."""
        best = _screen(costs)
        first = self.n_evaluations
        self.n_evaluations += len(costs)
        if costs[best] < self.best_cost or not self._improving_batches:
            self.best_x, self.best_cost = point_at(best).copy(), float(costs[best])
            self._improving_batches.append((first, costs[: best + 1].tobytes()))
        if self.show_progress is not None:
            self.show_progress(self.elapsed, self.best_cost)

    def history(self) -> Array:
        """Return the best cost so far after each evaluation."""
        history = np.full(self.n_evaluations, np.inf)
        for first, packed in self._improving_batches:
            costs = np.frombuffer(packed)
            history[first : first + len(costs)] = costs
        return np.minimum.accumulate(history, out=history)

    def _evaluate(self, points: Array, cutoff: Array | None) -> Array:
        try:
            costs = np.array(self.objective.costs(points, cutoff), dtype=np.float64)
        except KeyboardInterrupt as interrupt:
            if len(finished := vars(interrupt).pop(FINISHED_COSTS, np.empty(0))):
                self.record(finished, points.__getitem__)
            raise
        self.record(costs, points.__getitem__)
        return costs

    def _in_box(self, candidates: ArrayLike) -> Array:
        points = np.ascontiguousarray(candidates, dtype=np.float64)
        if points.ndim == 1:
            points = points[None]
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(
                f"Candidates must have shape (n, {self.dimension}), not {np.shape(candidates)}."
            )
        return self.clip(points) if _leaves_box(points, self.lower, self.upper) else points

    def _differences(self, x: Array, cost: float) -> Array:
        """Take forward differences, each towards the bound that is further away."""
        size = _DIFFERENCE_STEP * np.maximum(np.abs(x), np.minimum(self.width, 1.0))
        steps = self.clip(x + np.where(self.upper - x >= x - self.lower, size, -size)) - x
        free = steps != 0
        costs = self.evaluate(x + np.diag(steps)[free])
        gradient = np.zeros(self.dimension)
        with np.errstate(invalid="ignore", over="ignore"):
            gradient[free] = (costs - cost) / steps[free]
        return gradient

    def _require_budget(self) -> None:
        if self.n_evaluations >= self.max_evaluations:
            raise self._out_of_evaluations()

    def _out_of_evaluations(self) -> EndOfRun:
        return EndOfRun(self, f"Used all {self.n_evaluations} evaluations.", exhausted=True)


@kernel
def _screen(costs: Array) -> int:
    """Make every cost that is not finite lose, in place, and return the index of the lowest."""
    best = 0
    for i in range(len(costs)):
        if not math.isfinite(costs[i]):
            costs[i] = math.inf
        if costs[i] < costs[best]:
            best = i
    return best


@kernel
def _leaves_box(points: Array, lower: Array, upper: Array) -> bool:
    outside = False
    for i in range(len(points)):
        for j in range(len(lower)):
            outside |= (points[i, j] < lower[j]) | (points[i, j] > upper[j])
    return outside
