"""Ant colony optimization for continuous variables."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from sysid._core.typing import Array, Indices
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.neighbourhoods import Neighbourhoods
from sysid.solvers._frame.population import Population, crossover_mask, others, roulette
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Count, Positive, Rate, at_least

LEAST_PHEROMONE = 0.05  # or a region that lost its ants could never win one back


@dataclass(kw_only=True)
class PheromoneSettings(Iterative):
    """How local ants choose their regions, which ACO-CSA shares."""

    n_local_ants: Count = 20
    evaporation_rate: Rate = 0.1

    def _send_local_ants(
        self, regions: Neighbourhoods, pheromone: Array, rates: float | Array = 1.0
    ) -> None:
        """Eqs. 3.3 to 3.5 of Wang (2009); ``pheromone`` changes in place."""
        centres = regions.population
        before = regions.search(roulette(pheromone, self.n_local_ants, centres.rng), rates)
        pheromone += deposits(before, centres)
        np.maximum((1 - self.evaporation_rate) * pheromone, LEAST_PHEROMONE, out=pheromone)


def deposits(before: Array, centres: Population) -> Array:
    """Return the pheromone for each region: none unless it improved, and more for a better one."""
    improved = centres.costs < before
    amounts: Array = improved / (centres.ranks() + 1.0)
    return amounts


@dataclass(kw_only=True)
class ACO(PheromoneSettings):
    """Continuous ant colony optimization (Bilchev and Parmee 1995; Wang 2009, section 3.2.2).

    Local ants choose regions in proportion to their pheromone, search near them, and deposit
    pheromone where they improve one. Global ants try to move the weakest regions elsewhere.

    Parameters
    ----------
    n_iterations : int, optional
        Generations.
    population_size : int
        Number of regions.
    n_local_ants, n_global_ants : int
        Ants of each kind in a generation.
    evaporation_rate : float
        rho of eq. 3.5.
    radius : float
        First radius of a region, in half-widths of the box.

    Notes
    -----
    The thesis gives no values, and neither the moves nor the deposit. Local ants move as the
    clones of `CSA` do, along all variables. An improved region of rank i gains 1 / i, so the
    units of the cost do not matter. A global ant takes each variable from one of two other
    regions, or with probability 1 / d from anywhere in the box.
    """

    population_size: Annotated[int, at_least(3)] = 20
    n_global_ants: Count = 5
    radius: Positive = 0.3

    def validate(self) -> None:
        super().validate()
        self._require_order("n_global_ants", "population_size")

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        regions = Neighbourhoods(Population(problem, self.population_size, rng), self.radius)
        pheromone = np.ones(self.population_size)
        for _ in problem.iterations():
            pheromone[self._send_global_ants(regions)] = pheromone.mean()
            self._send_local_ants(regions, pheromone)

    def _send_global_ants(self, regions: Neighbourhoods) -> Indices:
        """Return the regions that they moved."""
        centres, problem, rng = (
            regions.population,
            regions.population.problem,
            regions.population.rng,
        )
        weakest = centres.costs.argsort(kind="stable")[-self.n_global_ants :]
        first, second = centres.points[others(weakest, len(centres), 2, rng)]
        trials = np.where(rng.random(first.shape) < 0.5, first, second)
        wander = crossover_mask(first.shape, 1 / problem.dimension, rng, at_least_one=False)
        trials = np.where(wander, problem.sample(len(weakest), rng), trials)
        before = centres.costs[weakest]
        moved = weakest[centres.offer(weakest, trials) < before]
        regions.widen(moved)
        return moved
