"""Harmony search for several optima at once."""

from dataclasses import dataclass

import numpy as np

from sysid._core.typing import Array
from sysid.solvers._frame.optima import outdone, report_optima, within
from sysid.solvers._frame.population import Population
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Count, Positive, Size
from sysid.solvers._harmony.harmony import HS


@dataclass(kw_only=True)
class NichingHS(HS):
    """`HS` whose memory is kept from crowding, after the summary of [P4] in Wang (2009).

    As in a school of fish, a place holds only so many. A new harmony in a full niche competes
    with the worst member there, not with the worst of all. The result's ``optima`` and
    ``optima_fun`` list, best first, the best point and the best member of each full niche that
    has no better member within two radii.

    Parameters
    ----------
    n_iterations, population_size, memory_rate, pitch_rate, bandwidth
        As in `HS`. The memory holds at most ``population_size / niche_capacity`` optima.
    niche_radius : float
        Points share a niche if no variable differs by more, in half-widths of the box.
    niche_capacity : int
        Number of members that fill a niche.

    Notes
    -----
    The summary gives neither equations nor values.
    """

    population_size: Size = 40
    niche_radius: Positive = 0.1
    niche_capacity: Count = 3

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        report_optima(problem, self.niche_radius, list)  # the run may end in its first memory
        memory = self._memory(problem, rng)
        report_optima(problem, self.niche_radius, lambda: self._peaks(memory))
        for _ in problem.iterations():
            new = memory.improvise()
            rival = self._rival(memory, new)
            cost = problem.evaluate(new, memory.costs[rival : rival + 1])[0]
            if cost < memory.costs[rival]:
                memory.points[rival], memory.costs[rival] = new, cost

    def _rival(self, memory: Population, new: Array) -> int:
        niche = within(self.niche_radius, new, memory.points, memory.problem).nonzero()[0]
        if len(niche) < self.niche_capacity:
            return int(memory.costs.argmax())
        return int(niche[memory.costs[niche].argmax()])

    def _peaks(self, memory: Population) -> list[tuple[Array, float]]:
        points, costs, problem = memory.points, memory.costs, memory.problem
        crowds = within(self.niche_radius, points[:, None], points, problem).sum(axis=1)
        # Members that a full niche turns away gather on its slopes, just beyond one radius.
        on_slope = outdone(points, costs, 2 * self.niche_radius, problem)
        peaks = (crowds >= self.niche_capacity) & ~on_slope
        return list(zip(points[peaks], costs[peaks], strict=True))
