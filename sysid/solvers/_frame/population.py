"""Points with their costs, and the selection steps that many solvers share."""

import numpy as np

from sysid._core.compiling import kernel
from sysid._core.typing import Array, Indices, Mask
from sysid.solvers._frame.objective import LARGEST_COST
from sysid.solvers._frame.problem import Problem


class Population:
    """(n, d) points of a problem and their (n,) costs.

    Operators change both in place, so the parents of a hybrid can work on the same population.
    """

    def __init__(self, problem: Problem, size: int, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.points, self.costs = problem.first_population(size, rng)

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def best(self) -> Array:
        """The member of lowest cost."""
        best: Array = self.points[self.costs.argmin()]
        return best

    def ranks(self) -> Indices:
        """Return each member's place, 0 for the best."""
        return self.costs.argsort(kind="stable").argsort()

    def challenge(self, trials: Array, *, ties_win: bool = False) -> Mask:
        """Evaluate one trial for each member, keep the better of each pair, and say which won."""
        costs = self.problem.evaluate(trials, self.costs)
        won = costs <= self.costs if ties_win else costs < self.costs
        np.copyto(self.points, trials, where=won[:, None])
        np.copyto(self.costs, costs, where=won)
        return won

    def offer(self, members: Indices, trials: Array, limits: Array | None = None) -> Array:
        """Evaluate trials for ``members``, which may repeat, and return their costs.

        A member gives way to its best trial if that costs less than its limit, by default its cost.
        """
        limits = self.costs if limits is None else limits
        costs = self.problem.evaluate(trials, limits[members])
        winners = lowest_of_each(members, costs)
        winners = winners[costs[winners] < limits[members[winners]]]
        self.points[members[winners]] = trials[winners]
        self.costs[members[winners]] = costs[winners]
        return costs

    def renew(self, members: Indices, candidates_each: int = 1) -> None:
        """Replace ``members`` with the best of a batch of random points."""
        if len(members):
            points = self.problem.sample(len(members) * candidates_each, self.rng)
            costs = self.problem.evaluate(points)
            chosen = costs.argsort(kind="stable")[: len(members)]
            self.points[members], self.costs[members] = points[chosen], costs[chosen]


def finite(costs: Array) -> Array:
    """Return costs that are safe to subtract and to square."""
    return np.clip(costs, -LARGEST_COST, LARGEST_COST)


def lowest_of_each(groups: Indices, costs: Array) -> Indices:
    """Return the index of the lowest cost in each group."""
    order = np.lexsort((costs, groups))
    leads = np.ones(len(order), dtype=bool)
    leads[1:] = groups[order[1:]] != groups[order[:-1]]
    return order[leads]


def roulette(weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Draw ``count`` indices, each with a probability in proportion to its weight."""
    edges = weights.cumsum()
    drawn: Indices = edges[:-1].searchsorted(edges[-1] * rng.random(count), side="right")
    return drawn


def others(members: Indices, size: int, count: int, rng: np.random.Generator) -> Indices:
    """Draw, for each of ``members``, ``count`` distinct other members: shape (count, n)."""
    chosen = np.empty((count + 1, len(members)), dtype=np.int64)
    chosen[0] = members
    _choose_others(chosen, size, rng.random((count, len(members))))
    return chosen[1:]


def crossover_mask(
    shape: tuple[int, ...], rate: float | Array, rng: np.random.Generator, *, at_least_one: bool
) -> Mask:
    """Choose each variable of each of n points with probability ``rate``."""
    mask = rng.random(shape) < rate
    if at_least_one:
        mask[np.arange(shape[0]), (rng.random(shape[0]) * shape[1]).astype(np.int64)] = True
    return mask


@kernel
def _choose_others(chosen: Indices, size: int, draws: Array) -> None:
    for k in range(1, len(chosen)):
        for i in range(chosen.shape[1]):
            # The place among those still free, moved up past each one that is taken.
            place = int(draws[k - 1, i] * (size - k))
            index, previous = place, -1
            while index != previous:
                previous, index = index, place
                for taken in range(k):
                    index += chosen[taken, i] <= previous
            chosen[k, i] = index
