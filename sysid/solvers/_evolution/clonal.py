"""Clonal selection."""

from dataclasses import dataclass

import numpy as np

from sysid._core.typing import Array, Indices, Mask
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.neighbourhoods import Neighbourhoods
from sysid.solvers._frame.optima import outdone, report_optima
from sysid.solvers._frame.population import Population
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, Size, Weight


@dataclass(kw_only=True)
class MutationSettings(Iterative):
    """How antibodies mutate."""

    population_size: Size = 20
    radius: Positive = 0.3
    mutation_decay: Weight = 2.0

    def _mutation_rates(self, antibodies: Population) -> Array:
        """The better an antibody, the fewer of its variables change."""
        affinities = 1 - antibodies.ranks() / (len(antibodies) - 1)
        return np.exp(-self.mutation_decay * affinities)


@dataclass(kw_only=True)
class CloningSettings(MutationSettings):
    """How antibodies are cloned."""

    clone_factor: Positive = 1.0

    def _clones(self, antibodies: Population) -> Indices:
        """Return the parent of each clone: the antibody of rank i has beta N / i, rounded."""
        counts = np.floor(self.clone_factor * len(antibodies) / (antibodies.ranks() + 1) + 0.5)
        counts[antibodies.costs.argmin()] = max(counts.max(), 1)
        return np.repeat(np.arange(len(antibodies)), counts.astype(np.int64))

    def _proliferate(self, pool: Neighbourhoods, limits: Array | None = None) -> None:
        """Steps 3 to 7: select, clone, mutate and select again."""
        pool.search(self._clones(pool.population), self._mutation_rates(pool.population), limits)


class Repertoire(Neighbourhoods):
    """Antibodies that suppress their like, and the memory cells that they leave behind."""

    def __init__(
        self,
        problem: Problem,
        settings: MutationSettings,
        niche_radius: float,
        rng: np.random.Generator,
    ) -> None:
        self._niche_radius = niche_radius
        self._memory: list[tuple[Array, float]] = []
        report_optima(problem, niche_radius, list)  # the run may end in its first population
        super().__init__(Population(problem, settings.population_size, rng), settings.radius)
        report_optima(problem, niche_radius, self._optima)

    def suppress(self) -> Indices:
        """Replace the antibodies that are `spent`, and return them."""
        self.renew(replaced := np.flatnonzero(self.spent()))
        return replaced

    def spent(self) -> Mask:
        """Mark those that lie near a better one, and the settled, which become memory cells."""
        antibodies = self.population
        points, costs = antibodies.points, antibodies.costs
        crowded = outdone(points, costs, self._niche_radius, antibodies.problem)
        retired = self.settled & ~crowded
        retired[costs.argmin()] = False
        self._memory.extend(zip(points[retired], costs[retired], strict=True))
        return np.asarray(crowded | retired)

    def _optima(self) -> list[tuple[Array, float]]:
        """Return the memory cells and the best antibody, which never retires."""
        return [*self._memory, (self.population.best, float(self.population.costs.min()))]


@dataclass(kw_only=True)
class CSA(CloningSettings):
    """Clonal selection (de Castro and Von Zuben 2002), as in section 3.1 of Wang (2009).

    Better antibodies get more clones and mutate less, and each gives way to its best clone if
    that is better. Newcomers replace those that lie near a better one, and those that have
    settled at an optimum, which become memory cells. The result's ``optima`` and ``optima_fun``
    list the best point and the distinct memory cells, best first.

    Parameters
    ----------
    n_iterations : int, optional
        Generations.
    population_size : int
        Number of antibodies, N.
    clone_factor : float
        beta: the antibody of rank i gets beta N / i clones, rounded.
    mutation_decay : float
        rho: a variable mutates with probability exp(-rho a), where the affinity a runs by rank
        from 0 for the worst antibody to 1 for the best.
    radius : float
        First standard deviation of a mutation, in half-widths of the box.
    niche_radius : float
        An antibody suppresses a worse one if no variable differs by more, in half-widths of the
        box.

    Notes
    -----
    The thesis gives steps but neither equations nor values. Mutations here are normal, and each
    antibody's radius adapts so that a fifth of its clones improve on it; it has settled once the
    radius is below 1e-4. One clone in five instead leaps along one variable at the first radius.
    """

    niche_radius: Positive = 0.1

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        repertoire = Repertoire(problem, self, self.niche_radius, rng)
        for _ in problem.iterations():
            self._proliferate(repertoire)
            repertoire.suppress()
