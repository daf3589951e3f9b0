"""A user's function as an objective, with constraints and integers folded into its cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sysid._typing import Array, Mask
from sysid.solvers._constraints import Constraint
from sysid.solvers._objective import INFEASIBLE, LARGEST_COST, Objective


@dataclass(frozen=True, eq=False)
class FunctionObjective(Objective):
    """The cost of a function that is called only at feasible points, with integers rounded."""

    function: Callable[[Array], ArrayLike]
    vectorized: bool = False
    constraints: Sequence[Constraint] = ()
    integers: Mask | None = None

    def costs(self, candidates: Array, cutoff: Array | None = None) -> Array:
        points = self.decode(candidates)
        if not self.constraints:
            return self._call(points)
        violations = self.violations(points)
        costs = INFEASIBLE * (1.0 + np.minimum(violations, LARGEST_COST / INFEASIBLE))
        if (feasible := violations == 0).any():
            costs[feasible] = self._call(points[feasible])
        return costs

    def decode(self, candidates: Array) -> Array:
        """Return the points that candidates stand for, as a copy that the function may change."""
        if self.integers is None:
            return candidates.copy()
        return np.where(self.integers, np.rint(candidates) + 0.0, candidates)  # no -0.0

    def violations(self, points: Array) -> Array:
        """Return each point's total violation of the constraints."""
        return sum((each.violations(points) for each in self.constraints), np.zeros(len(points)))

    def _call(self, points: Array) -> Array:
        raw = self.function(points) if self.vectorized else [self.function(x) for x in points]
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
