"""The artificial bee colony, and its hybrid with a particle swarm and a simplex."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from sysid._core.typing import Array, Indices, Mask
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.population import Population, finite, others, roulette
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Count, at_least
from sysid.solvers._frame.unit_box import UnitBox
from sysid.solvers._local.descent import simplex_search
from sysid.solvers._swarms.particle_swarm import Swarm, SwarmSettings


class Hive:
    """Food sources and how often each has been tried in vain. Equations are Tian and Wang's."""

    def __init__(self, sources: Population, limit: int | None) -> None:
        self.sources = sources
        self.failures = np.zeros(len(sources), dtype=np.int64)
        self._limit = limit or sources.points.size
        self._free = np.flatnonzero(sources.problem.width)

    def forage(self, visited: Indices) -> None:
        """Move one variable of each visited source relative to another source (eq. 6)."""
        sources, rng, rows = self.sources, self.sources.rng, np.arange(len(visited))
        partners = others(visited, len(sources), 1, rng)[0]
        variables = self._free[rng.integers(len(self._free), size=len(visited))]
        trials, before = sources.points[visited], sources.costs.copy()
        offsets = trials[rows, variables] - sources.points[partners, variables]
        trials[rows, variables] += rng.uniform(-1, 1, len(visited)) * offsets
        sources.offer(visited, sources.problem.clip(trials))
        self.count(sources.costs < before, np.bincount(visited, minlength=len(sources)))

    def count(self, improved: Mask, visits: Indices | int = 1) -> None:
        """Note the visits to each source."""
        self.failures = np.where(improved, 0, self.failures + visits)

    def send_onlookers(self, count: int) -> None:
        """Forage at sources that are chosen by their fitness."""
        self.forage(roulette(appeal(self.sources.costs), count, self.sources.rng))

    def send_scouts(self) -> Indices:
        """Replace the exhausted sources (eq. 8) and return them."""
        exhausted = np.flatnonzero(self.failures >= self._limit)
        self.sources.renew(exhausted)
        self.failures[exhausted] = 0
        return exhausted


def appeal(costs: Array) -> Array:
    """Return the weights by which onlookers choose: eq. 7 in its usual form."""
    sizes = 1 + np.abs(finite(costs))
    fitness = np.where(costs >= 0, 1 / sizes, sizes)
    weights: Array = 0.9 * fitness / fitness.max() + 0.1
    return weights


@dataclass(kw_only=True)
class ABC(Iterative):
    """Artificial bee colony (Karaboga 2005), eqs. 5 to 8 of Tian and Wang (2013).

    Employed bees try a move of one variable at each food source, onlookers do the same at sources
    chosen by fitness, and scouts replace the sources that have stopped improving.

    Parameters
    ----------
    n_iterations : int, optional
        Cycles.
    population_size : int
        Number of bees. Half are employed, one at each source. Luo et al. (2015) take 50 and Tian
        and Wang 20.
    limit : int, optional
        Failed trials after which a source is given up. By default the usual sources times
        variables; Luo et al. take the number of variables.

    Notes
    -----
    The weight of eq. 7 is taken in its usual form, 0.9 fit / max(fit) + 0.1, with
    fit = 1 / (1 + cost), or 1 + abs(cost) for a negative cost. The bees of a phase fly together.
    """

    population_size: Annotated[int, at_least(4)] = 50
    limit: Count | None = None

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        employed = self.population_size // 2
        hive = Hive(Population(problem, employed, rng), self.limit)
        for _ in problem.iterations():
            hive.forage(np.arange(employed))
            hive.send_onlookers(self.population_size - employed)
            hive.send_scouts()


@dataclass(kw_only=True)
class ABCPSO(SwarmSettings):
    """The memetic hybrid of `ABC` and `RIWPSO` (Tian and Wang 2013, section 3.2).

    In each cycle half of the population flies as a swarm, onlookers forage at the particles' best
    positions, Nelder-Mead refines the best of them, and scouts replace the exhausted ones.

    Parameters
    ----------
    n_iterations : int, optional
        Cycles.
    population_size : int
        Particles and onlookers together, SN.
    cognitive_weight, social_weight, max_velocity
        As in `PSO`.
    limit : int, optional
        As in `ABC`.
    simplex_evaluations : int, optional
        Evaluations for Nelder-Mead in each cycle; 0 leaves it out. By default 4 for each vertex.

    Notes
    -----
    The paper gives only the population. Each simplex starts at the best source, with edges as
    long as its median distance to the other sources along each variable.
    """

    population_size: Annotated[int, at_least(4)] = 20
    limit: Count | None = None
    simplex_evaluations: Annotated[int, at_least(0)] | None = None

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        sources = Population(problem, self.population_size // 2, rng)
        swarm, hive = Swarm(sources, self), Hive(sources, self.limit)
        for _ in problem.iterations():
            hive.count(swarm.fly(swarm.random_inertia()))
            hive.send_onlookers(self.population_size - len(sources))
            if self.simplex_evaluations != 0:
                self._refine_best(hive)
            swarm.launch(hive.send_scouts())

    def _refine_best(self, hive: Hive) -> None:
        sources, box = hive.sources, UnitBox(hive.sources.problem)
        best = sources.costs.argmin()
        coordinates = box.encode(sources.points)
        distances = np.abs(np.delete(coordinates, best, axis=0) - coordinates[best])
        budget = self.simplex_evaluations or 4 * (box.dimension + 1)
        x, cost = simplex_search(
            sources.problem, sources.points[best], np.median(distances, axis=0), maxfev=budget
        )
        if cost < sources.costs[best]:
            sources.points[best], sources.costs[best], hive.failures[best] = x, cost, 0
