"""Points with their costs, and the selection steps that many solvers share."""

from typing import Self

import numpy as np

from sysid._typing import Array, Indices, Mask
from sysid.solvers._problem import Problem


class Population:
    """(n, d) points of a problem and their (n,) costs, changed in place."""

    def __init__(self, problem: Problem, points: Array, costs: Array) -> None:
        self.problem, self.points, self.costs = problem, points, costs

    @classmethod
    def first(cls, problem: Problem, size: int, rng: np.random.Generator) -> Self:
        """Return the population that a run starts from."""
        return cls(problem, *problem.first_population(size, rng))

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def best(self) -> Array:
        """The member of lowest cost."""
        best: Array = self.points[self.costs.argmin()]
        return best

    def ranking(self) -> Indices:
        """Return the members' indices, best first."""
        return self.costs.argsort(kind="stable")

    def challenge(self, trials: Array) -> Mask:
        """Evaluate one trial for each member, keep the better of each pair, and say which won."""
        costs = self.problem.evaluate(trials, self.costs)
        won = costs < self.costs
        np.copyto(self.points, trials, where=won[:, None])
        np.copyto(self.costs, costs, where=won)
        return won
