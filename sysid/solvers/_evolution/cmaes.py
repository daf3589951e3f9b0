"""CMA-ES through the package ``cmaes``."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from sysid._core.typing import Array
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, at_least
from sysid.solvers._frame.unit_box import UnitBox, fold, unfold

_MOST_DOUBLINGS = 5
_FLAT = 1e-12


@dataclass(kw_only=True)
class CMAES(Iterative):
    """Covariance matrix adaptation (Hansen and Ostermeier 2001), through the package ``cmaes``.

    Once it has converged, it starts again at a random point with twice the population (Auger and
    Hansen 2005), up to 32 times the first.

    Parameters
    ----------
    n_iterations : int, optional
        Generations, over all restarts.
    population_size : int, optional
        The first lambda; by default 4 + 3 ln(d).
    step_size : float
        The first sigma, in half-widths of the box.

    Notes
    -----
    Samples are folded smoothly into the box. The package would draw again instead, which rarely
    succeeds with many variables.
    """

    population_size: Annotated[int, at_least(4)] | None = None
    step_size: Positive = 0.5

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        box = UnitBox(problem)
        start = problem.first_population(1, rng)[0][0]
        strategy = self._strategy(box.encode(start), self.population_size, rng)
        largest = strategy.population_size * 2**_MOST_DOUBLINGS
        for _ in problem.iterations():
            samples = np.array([strategy.ask() for _ in range(strategy.population_size)])
            costs = problem.evaluate(box.decode(fold(samples)))
            # Ranks, since the package's tolerance on costs depends on their units.
            strategy.tell(
                [(samples[i], rank) for rank, i in enumerate(costs.argsort(kind="stable"))]
            )
            if _is_flat(costs) or strategy.should_stop():
                size = min(2 * strategy.population_size, largest)
                strategy = self._strategy(rng.uniform(-1, 1, box.dimension), size, rng)

    def _strategy(self, mean: Array, size: int | None, rng: np.random.Generator) -> Any:
        from cmaes import CMA  # slow to import

        seed = int(rng.integers(2**32))
        return CMA(unfold(mean), float(self.step_size), seed=seed, population_size=size)


def _is_flat(costs: Array) -> bool:
    lowest, highest = float(costs.min()), float(costs.max())
    return highest - lowest <= _FLAT * abs(lowest)
