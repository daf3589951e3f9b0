"""Differential evolution with a gradient step and a fuzzy scaling factor."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from sysid._core.typing import Array
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.objective import INFEASIBLE
from sysid.solvers._frame.population import Population, crossover_mask, finite, others
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, Rate, at_least

# Table 1, with -1, 0 and 1 for negative, zero and positive. Rows: a small, medium and large
# generation. Columns: a zero, small and large change of cost.
_RULES = np.array([[1, 1, 0], [1, 0, -1], [0, -1, -1]])
_INPUT_PEAKS = np.array([0.0, 0.5, 1.0])
_OUTPUTS = np.linspace(-1, 1, 201)


class Descent:
    """The gradient step of eq. 7, at a constant rate or, for None, at one that adapts."""

    def __init__(self, problem: Problem, rate: float | None) -> None:
        self._problem, self._adapts, self._rate = problem, rate is None, rate or 0.5

    def step(self, x: Array) -> Array:
        """Return the point after one step from ``x``."""
        problem = self._problem
        if not self._adapts:
            return problem.clip(x - self._rate * problem.gradient(x))
        cost = float(problem.evaluate(x)[0])
        if cost >= INFEASIBLE:
            return x
        gradient = problem.gradient(x, cost)
        moved = problem.clip(x - self._rate * gradient)
        if (expected := float(gradient @ (x - moved))) <= 0:
            return x
        gain = cost - float(problem.evaluate(moved)[0])
        # To the minimum of the parabola through both costs, by a factor from 1/4 to 2.
        self._rate /= min(max(2 * (1 - gain / expected), 0.5), 4.0)
        return moved if gain > 0 else x


@dataclass(kw_only=True)
class DELSBP(Iterative):
    """DE with local search by back-propagation (Lee, Kuo and Chang, section 3).

    One member at a time: mutate the best point so far, take a gradient step, cross over and
    select. After each generation, fuzzy rules adjust the scaling factor. The result's
    ``scaling_factors`` holds the F of each generation.

    Parameters
    ----------
    n_iterations : int, optional
        Generations, G.
    population_size : int
        P_S.
    scaling_factor : float
        The first F.
    crossover_rate : float
        CR.
    learning_rate : float, optional
        A constant eta for eq. 7, as published. By default it adapts; see the notes.
    gradient_step : bool
        Whether to take the gradient step. An exact gradient counts as one evaluation; without
        one, finite differences take one more than there are free variables.
    fuzzy_scaling : bool
        Whether to adjust F.

    Notes
    -----
    The defaults are those of Table 5. The step follows the gradient of the cost as it is given,
    not of half the summed squared error, whose steps overshoot more the longer the record is.
    The paper picks eta by problem, 0.1 or 0.5, and one that does not suit the scale of the cost
    is worse than random search. So by default eta starts at 0.5 and follows the curvature that
    each step meets, and a step that raises the cost is undone. That takes the cost before and
    after the step: two more evaluations, or one with finite differences.

    The paper gives its membership functions only as a figure. Here both inputs, the spent share
    of the run and the relative fall of the best cost in a generation, have triangles that peak at
    0, 0.5 and 1. The output's peak at -1, 0 and 1. Inference is max-min with the centre of area,
    and F moves by that times the generation's share of the run, within [0, 1].
    """

    population_size: Annotated[int, at_least(3)] = 35
    scaling_factor: Rate = 0.5
    crossover_rate: Rate = 0.5
    learning_rate: Positive | None = None
    gradient_step: bool = True
    fuzzy_scaling: bool = True

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        factor = self.scaling_factor
        factors: list[float] = []
        problem.extras["scaling_factors"] = lambda: np.array(factors)
        population = Population(problem, self.population_size, rng)
        descent, share = Descent(problem, self.learning_rate), 0.0
        for generation in problem.iterations():
            factors.append(factor)
            before = problem.best_cost
            self._evolve(population, factor, descent)
            if self.fuzzy_scaling:
                previous = share
                share = max(problem.elapsed, (generation + 1) / problem.max_iterations)
                change = fuzzy_change(share, _relative_fall(before, problem.best_cost))
                factor = min(max(factor + change * (share - previous), 0.0), 1.0)

    def _evolve(self, population: Population, factor: float, descent: Descent) -> None:
        """Steps 4 to 9."""
        problem, points, costs = population.problem, population.points, population.costs
        added, subtracted = others(np.arange(len(points)), len(points), 2, population.rng)
        crossed = crossover_mask(
            points.shape, self.crossover_rate, population.rng, at_least_one=False
        )
        for i in range(len(points)):
            difference = points[added[i]] - points[subtracted[i]]
            mutant = problem.clip(population.best + factor * difference)  # eq. 5
            if self.gradient_step:
                mutant = descent.step(mutant)
            trial = np.where(crossed[i], mutant, points[i])  # eq. 9
            cost = problem.evaluate(trial, costs[i : i + 1])[0]
            if cost <= costs[i]:  # eq. 10
                points[i], costs[i] = trial, cost


def fuzzy_change(share_of_run: float, fall: float) -> float:
    """Infer the direction of F, from -1 to 1, by the rules of Table 1."""
    strengths = np.minimum.outer(_memberships(share_of_run), _memberships(fall))
    triangles = np.maximum(1 - np.abs(_OUTPUTS - _RULES[..., None]), 0.0)
    area = np.minimum(strengths[..., None], triangles).max(axis=(0, 1))
    return float(np.trapezoid(area * _OUTPUTS) / np.trapezoid(area))


def _memberships(value: float) -> Array:
    degrees: Array = np.maximum(1 - 2 * np.abs(value - _INPUT_PEAKS), 0.0)
    return degrees


def _relative_fall(before: float, after: float) -> float:
    before, after = finite(np.array([before, after])).tolist()
    return 0.0 if before == after else min((before - after) / max(abs(before), abs(after)), 1.0)
