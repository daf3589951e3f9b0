"""What a solver can ask of a cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid._core.typing import Array

# An infeasible point costs this times (1 + violation). Any solver that compares costs then
# follows the rules of Deb (2000), and there is no penalty weight to tune.
INFEASIBLE = 1e100
# Stands for an infinite cost in arithmetic: above any infeasible cost, with a finite square.
LARGEST_COST = 1e150
# The attribute of a KeyboardInterrupt in which an objective may leave its first costs of a batch.
FINISHED_COSTS = "finished_costs"


class Objective(ABC):
    """A picklable cost over candidates, with derivatives where it has them."""

    @abstractmethod
    def costs(self, candidates: Array, cutoff: Array | None = None) -> Array:
        """Map (n, d) candidates to (n,) costs.

        A candidate that is sure to cost more than its ``cutoff`` may get any cost above it.
        """

    def local_model(self, x: Array) -> "Quadratic | None":
        """Return the Gauss-Newton model of the cost at ``x + step``, as a function of the step."""
        return None

    def gradient(self, x: Array) -> Array | None:
        """Return the exact gradient at ``x``, or None if the cost has no derivatives."""
        model = self.local_model(x)
        return None if model is None else -2.0 * model.target @ model.factor


@dataclass(frozen=True, eq=False)
class Quadratic(Objective):
    """The cost ``|factor @ x - target|^2 + floor``: least squares, reduced to (k, d) and (k,)."""

    factor: Array
    target: Array
    floor: float = 0.0

    @cached_property
    def is_sphere(self) -> bool:
        """Whether the factor is the identity, so that a cost takes O(d) operations."""
        rows, columns = self.factor.shape
        unit_diagonal = rows == columns and bool((self.factor.diagonal() == 1).all())
        return unit_diagonal and int(np.count_nonzero(self.factor)) == rows

    def costs(self, candidates: Array, cutoff: Array | None = None) -> Array:
        residuals = (candidates if self.is_sphere else candidates @ self.factor.T) - self.target
        costs: Array = np.vecdot(residuals, residuals) + self.floor
        return costs

    def local_model(self, x: Array) -> "Quadratic":
        return Quadratic(self.factor, self.target - self.factor @ x, self.floor)
