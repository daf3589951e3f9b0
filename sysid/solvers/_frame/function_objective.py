"""A user's function as an objective, with constraints and integers folded into its cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.typing import Array, Indices, Mask
from sysid.solvers._frame.constraints import Constraint
from sysid.solvers._frame.objective import FINISHED_COSTS, INFEASIBLE, LARGEST_COST, Objective


@dataclass(frozen=True, eq=False)
class FunctionObjective(Objective):
    """The cost of a function that is called only at feasible points, with integers rounded."""

    function: Callable[[Array], ArrayLike]
    vectorized: bool = False
    constraints: Sequence[Constraint] = ()
    integers: Mask | None = None

    def costs(self, candidates: Array, cutoff: Array | None = None) -> Array:
        points = self.decode(candidates)
        if self.vectorized and not self.constraints:
            return self._checked(self.function(points), points)
        violations = self.violations(points)
        costs = INFEASIBLE * (1.0 + np.minimum(violations, LARGEST_COST / INFEASIBLE))
        feasible = (violations == 0).nonzero()[0]
        if not self.vectorized:
            self._call_each(points[feasible], feasible, costs)
        elif len(feasible):
            costs[feasible] = self._checked(self.function(points[feasible]), points[feasible])
        return costs

    def decode(self, candidates: Array) -> Array:
        """Return the points that candidates stand for, as a copy that the function may change."""
        if self.integers is None:
            return candidates.copy()
        return np.where(self.integers, np.rint(candidates) + 0.0, candidates)  # no -0.0

    def violations(self, points: Array) -> Array:
        """Return each point's total violation of the constraints."""
        return sum((each.violations(points) for each in self.constraints), np.zeros(len(points)))

    def _call_each(self, points: Array, rows: Indices, costs: Array) -> None:
        answers: list[Any] = []
        try:
            for x in points:
                answers.append(self.function(x))
        except KeyboardInterrupt as interrupt:
            # One call may take minutes, so the finished part of the batch is worth keeping.
            vars(interrupt)[FINISHED_COSTS] = costs[: np.append(rows, len(costs))[len(answers)]]
            raise
        finally:
            costs[rows[: len(answers)]] = self._checked(answers, points[: len(answers)])

    def _checked(self, raw: ArrayLike, points: Array) -> Array:
        costs = np.asarray(raw)
        if costs.dtype.kind not in "fiub":
            example = costs.ravel()[:1].tolist()[0]
            raise TypeError(f"The function must return real numbers, not {example!r}.")
        if costs.size == len(points):
            return costs.astype(np.float64, copy=False).ravel()
        if self.vectorized:
            raise ValueError(
                f"A vectorized function must map shape {points.shape} to ({len(points)},), one "
                f"cost for each row, not to {costs.shape}."
            )
        raise ValueError(f"The function must return one number, not shape {costs.shape[1:]}.")
