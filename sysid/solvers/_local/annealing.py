"""Simulated annealing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sysid._core.typing import Array
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.objective import INFEASIBLE
from sysid.solvers._frame.population import Population
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, Rate

_SAMPLE_SIZE = 20
_TOTAL_COOLING = 1e-10
_STEP_CHANGE = 1.2
_BLOCK = 512


@dataclass(kw_only=True)
class CoolingSettings(Iterative):
    """A cooling schedule, which CSA-SA shares."""

    temperature: Positive | None = None
    cooling_rate: Rate | None = None


class Thermostat:
    """The temperature over a run."""

    def __init__(self, problem: Problem, settings: CoolingSettings) -> None:
        self._problem, self._rate = problem, settings.cooling_rate
        self.first = settings.temperature or 0.0
        self._seen: set[float] = set()

    def calibrate(self, costs: Array) -> None:
        """Unless it is known, take T_0 from the gap between the best and the fifth-best cost."""
        if not self.first:
            self._seen.update(costs[np.abs(costs) < INFEASIBLE].tolist())
            if len(self._seen) >= 5:
                self.first = sorted(self._seen)[4] - min(self._seen)

    @property
    def temperature(self) -> float:
        """Eq. 3.7 of Wang (2009)."""
        if self._rate is None:
            return float(self.first * _TOTAL_COOLING**self._problem.elapsed)
        return self.first * self._rate**self._problem.n_iterations


@dataclass(kw_only=True)
class SA(CoolingSettings):
    """Simulated annealing (Kirkpatrick et al. 1983), eqs. 3.6 and 3.7 of Wang (2009).

    A move that raises the cost by dE is accepted with probability exp(-dE / T).

    Parameters
    ----------
    n_iterations : int, optional
        Moves.
    temperature : float, optional
        T_0, in units of the cost. By default the gap between the best and the fifth-best of 20
        random points.
    cooling_rate : float, optional
        lambda in T(k + 1) = lambda T(k). By default T falls by ten decades over the run.

    Notes
    -----
    The thesis leaves the move open. Here it shifts one variable by a Cauchy step, whose scale
    adapts so that half of that variable's moves are accepted. The walk starts at the best of the
    20 points.
    """

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        sample, thermostat = Population(problem, _SAMPLE_SIZE, rng), Thermostat(problem, self)
        thermostat.calibrate(sample.costs)
        x, cost = sample.best, float(sample.costs.min())
        scales, limit = problem.width / 4, np.empty(1)
        for _, (j, step, allowance) in zip(
            problem.iterations(), _moves(problem, rng), strict=False
        ):
            trial = x.copy()
            trial[j] = _reflect(x[j] + scales[j] * step, problem.lower[j], problem.upper[j])
            # An exponential allowance is exceeded with the probability of eq. 3.6.
            limit[0] = cost + thermostat.temperature * allowance
            costs = problem.evaluate(trial, limit if thermostat.first else None)
            thermostat.calibrate(costs)
            if costs[0] <= limit[0]:
                x, cost = trial, float(costs[0])
                scales[j] = min(scales[j] * _STEP_CHANGE, problem.width[j])
            else:
                scales[j] /= _STEP_CHANGE


def _moves(problem: Problem, rng: np.random.Generator) -> Iterator[tuple[int, float, float]]:
    """Draw, block by block, each move's variable, its step and the rise that it may cost."""
    free = np.flatnonzero(problem.width)
    while True:
        yield from zip(
            rng.choice(free, _BLOCK).tolist(),
            rng.standard_cauchy(_BLOCK).tolist(),
            rng.standard_exponential(_BLOCK).tolist(),
            strict=True,
        )


def _reflect(value: float, lower: float, upper: float) -> float:
    """Mirror at the walls; clipped moves would pile up on them."""
    if lower <= value <= upper:
        return value
    return min(lower + abs(math.remainder(value - lower, 2 * (upper - lower))), upper)
