"""Mind evolutionary computing."""

from dataclasses import dataclass

import numpy as np

from sysid._core.typing import Indices, Mask
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.neighbourhoods import Neighbourhoods
from sysid.solvers._frame.population import Population
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Count, Positive, Rate, Size


@dataclass(kw_only=True)
class DissimilationSettings(Iterative):
    """How groups compete, which the hybrids of MEC share."""

    group_size: Size = 10
    patience: Count = 40
    superior_share: Rate = 0.4

    def _dissimilate(self, groups: Neighbourhoods, spent: Mask | bool = False) -> Indices:
        """Replace the mature or ``spent`` groups that are not among the best, and return them."""
        mature = spent | groups.settled | (groups.ages >= self.patience)
        expunged = np.flatnonzero(self._inferior(groups) & mature)
        groups.renew(expunged, self.group_size)
        return expunged

    def _inferior(self, groups: Neighbourhoods) -> Mask:
        ranks = groups.population.ranks()
        return ranks >= max(1, round(self.superior_share * len(ranks)))


@dataclass(kw_only=True)
class MEC(DissimilationSettings):
    """Mind evolutionary computing (Sun 1998), as in section 3.6 of Wang (2009).

    In similartaxis each group scatters around its centre, and its winner becomes the next centre.
    In dissimilation a mature group stays only if it is among the best; otherwise the best of a
    group's worth of random points takes its place.

    Parameters
    ----------
    n_iterations : int, optional
        Generations.
    n_groups : int
        N_G.
    group_size : int
        S_G, with the centre.
    radius : float
        First standard deviation of the scatter, in half-widths of the box.
    patience : int
        Trials without a new winner after which a group is mature.
    superior_share : float
        Share of the groups that stay on the global billboard; at least one does.

    Notes
    -----
    The thesis gives neither values nor the density; groups scatter as the clones of `CSA` do,
    along all variables, and a settled group is mature too. A mature group is judged at once and
    does not wait for the others.
    """

    n_groups: Count = 5
    radius: Positive = 0.3

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        centres = Population(problem, self.n_groups * self.group_size, rng)
        chosen = centres.ranks() < self.n_groups
        centres.points, centres.costs = centres.points[chosen], centres.costs[chosen]
        groups = Neighbourhoods(centres, self.radius)
        members = np.repeat(np.arange(self.n_groups), self.group_size - 1)
        for _ in problem.iterations():
            groups.search(members)
            self._dissimilate(groups)
