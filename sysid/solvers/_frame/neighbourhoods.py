"""Search around each member of a population: the operator behind CSA, MEC and ACO.

Wang (2009) describes all three as scattering trials around good points, and leaves the
distribution open. They differ in which members get the trials and which are given up.
"""

import numpy as np

from sysid._core.typing import Array, Indices, Mask
from sysid.solvers._frame.population import Population, crossover_mask

_SUCCESS_TARGET = 0.2
_ADAPTATION_RATE = 0.5
_SETTLED_RADIUS = 1e-4
_SPENT_RADIUS = 1e-13
_LEAP_RATE = 0.2


class Neighbourhoods:
    """A radius, in half-widths of the box, and an age for each member of a population.

    A radius adapts so that a fifth of the trials succeed. An age counts the trials since the
    last success.
    """

    def __init__(self, population: Population, radius: float) -> None:
        self.population, self._first_radius = population, radius
        self.radii = np.full(len(population), float(radius))
        self.ages = np.zeros(len(population), dtype=np.int64)

    @property
    def settled(self) -> Mask:
        """Which members have come to rest at an optimum."""
        return self.radii < _SETTLED_RADIUS

    def search(
        self, members: Indices, rates: float | Array = 1.0, limits: Array | None = None
    ) -> Array:
        """Try one point near each of ``members``, which may repeat; return the old costs.

        Each variable changes with the probability ``rates`` of its member. ``limits`` is as in
        ``Population.offer``.
        """
        population, before = self.population, self.population.costs.copy()
        costs = population.offer(members, self._scatter(members, rates), limits)
        visits = np.bincount(members, minlength=len(population))
        successes = np.bincount(members, costs < before[members], len(population))
        surplus = np.clip(_ADAPTATION_RATE * (successes - _SUCCESS_TARGET * visits), -1, 1)
        self.radii = np.minimum(self.radii * np.exp(surplus), 1.0)
        self.ages = np.where(successes > 0, 0, self.ages + visits)
        self.widen(np.flatnonzero(self.radii < _SPENT_RADIUS))
        return before

    def widen(self, members: Indices) -> None:
        """Let members search at the first radius again."""
        self.radii[members], self.ages[members] = self._first_radius, 0

    def renew(self, members: Indices, candidates_each: int = 1) -> None:
        """Replace members with random newcomers."""
        self.population.renew(members, candidates_each)
        self.widen(members)

    def _scatter(self, members: Indices, rates: float | Array) -> Array:
        """Take normal steps at each member's radius, and a few leaps along one variable."""
        problem, rng = self.population.problem, self.population.rng
        shape = len(members), problem.dimension
        leaps = rng.random((len(members), 1)) < _LEAP_RATE
        rates = np.broadcast_to(rates, len(self.radii))[members, None]
        changed = crossover_mask(shape, np.where(leaps, 0.0, rates), rng, at_least_one=True)
        radii = np.where(leaps, self._first_radius, self.radii[members, None])
        steps = changed * radii * rng.standard_normal(shape) * problem.width / 2
        return problem.clip(self.population.points[members] + steps)
