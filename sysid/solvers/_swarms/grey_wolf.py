"""The grey wolf optimizer and the two variants of Luo, Zhang, Li and Zhou (2015)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from sysid._core.typing import Array
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.population import crossover_mask, others
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, Rate, at_least


@dataclass(kw_only=True)
class GWO(Iterative):
    """Grey wolf optimizer (Mirjalili et al. 2014), as in eqs. 1 to 5 of Luo et al. (2015).

    Each wolf moves to the mean of three random points, one around each leader. Their spread
    falls linearly to zero over the run.

    Parameters
    ----------
    n_iterations : int, optional
        Iterations; the paper takes 500.
    population_size : int
        Number of wolves.

    Notes
    -----
    The leaders are the three best points so far, and wolves are clipped to the box. The steps
    scale with the leaders' distance from the origin, so the method is far more precise on a
    minimum at the origin than on any other. Judge it on shifted functions.
    """

    population_size: Annotated[int, at_least(3)] = 50

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        wolves, costs = problem.first_population(self.population_size, rng)
        self._hunt(problem, wolves, costs, problem.clip, problem.evaluate, rng)

    def _hunt(
        self,
        problem: Problem,
        wolves: Array,
        costs: Array,
        confine: Callable[[Array], Array],
        evaluate: Callable[[Array, Array], Array],
        rng: np.random.Generator,
    ) -> None:
        leaders, leader_costs = wolves[:0], costs[:0]
        for _ in problem.iterations():
            pool = np.concatenate([leader_costs, costs])
            top = pool.argsort(kind="stable")[:3]
            leaders, leader_costs = np.concatenate([leaders, wolves])[top], pool[top]
            wolves = confine(self._move(wolves, leaders, 2 * (1 - problem.elapsed), rng))
            # Only a cost that makes a leader matters.
            costs = evaluate(wolves, np.full(len(wolves), leader_costs[-1]))

    def _move(self, wolves: Array, leaders: Array, a: float, rng: np.random.Generator) -> Array:
        """Eqs. 3 to 5."""
        first, second = rng.random((2, 3, *self._drawn_for(wolves)))
        distances = np.abs(2 * second * leaders[:, None] - wolves)
        moved: Array = (leaders[:, None] - a * (2 * first - 1) * distances).sum(axis=0) / 3
        return moved

    def _drawn_for(self, wolves: Array) -> tuple[int, ...]:
        """Return the shape of the coefficients A and C of one leader."""
        return wolves.shape


@dataclass(kw_only=True)
class DGWO(GWO):
    """`GWO` with a DE/best/2 step (Luo et al. 2015, lines 13 to 15 of Algorithm 2).

    Parameters
    ----------
    n_iterations, population_size
        As in `GWO`.
    scaling_factor : float
        Weight of the two differences, F.
    crossover_rate : float
        Probability that a wolf takes a gene from its DE vector.

    Notes
    -----
    The paper does not say how the DE vector enters the pack; a binomial crossover is used. At a
    rate of 1 the pack collapses onto its leader, since F is only 0.1.
    """

    population_size: Annotated[int, at_least(5)] = 50
    scaling_factor: Positive = 0.1
    crossover_rate: Rate = 0.2

    def _move(self, wolves: Array, leaders: Array, a: float, rng: np.random.Generator) -> Array:
        moved = super()._move(wolves, leaders, a, rng)
        partners = moved[others(np.arange(len(moved)), len(moved), 4, rng)]
        differences = partners[0] - partners[1] + partners[2] - partners[3]
        crossed = crossover_mask(moved.shape, self.crossover_rate, rng, at_least_one=False)
        return np.where(crossed, leaders[0] + self.scaling_factor * differences, moved)


@dataclass(kw_only=True)
class CGWO(DGWO):
    """`DGWO` on complex-valued genes (Luo et al. 2015, Algorithm 2).

    Each variable is a complex number, both of whose parts move. Its modulus is the distance
    from the centre of the box, and the sign of its imaginary part gives the side (eqs. 15, 16).

    Parameters
    ----------
    n_iterations, population_size, scaling_factor, crossover_rate
        As in `DGWO`.
    separate_draws : bool
        Whether each part draws its own A and C. Eqs. 9 to 13 use the same for both.

    Notes
    -----
    A modulus is cut to half the box's width. The method is drawn to the centre of the box as `GWO`
    is to the origin.
    """

    separate_draws: bool = False

    def _drawn_for(self, wolves: Array) -> tuple[int, ...]:
        return wolves.shape if self.separate_draws else (len(wolves), 1, wolves.shape[2])

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        points, costs = problem.first_population(self.population_size, rng)
        code = ComplexCode(problem)
        self._hunt(
            problem,
            code.encode(points, rng),
            costs,
            code.confine,
            lambda wolves, cutoff: problem.evaluate(code.decode(wolves), cutoff),
            rng,
        )


class ComplexCode:
    """Between (n, d) points and (n, 2, d) genes: real parts, then imaginary parts."""

    def __init__(self, problem: Problem) -> None:
        self._radius = problem.width / 2
        self._centre = problem.lower + self._radius

    def encode(self, points: Array, rng: np.random.Generator) -> Array:
        """Give each variable a random phase. For uniform points this is eqs. 7 and 8."""
        genes = (points - self._centre) * np.exp(1j * np.pi * rng.random(points.shape))
        return np.stack([genes.real, genes.imag], axis=1)

    def decode(self, genes: Array) -> Array:
        """Eq. 16, whose sign is that of the imaginary part."""
        offsets: Array = np.copysign(np.hypot(genes[:, 0], genes[:, 1]), genes[:, 1])
        return self._centre + offsets

    def confine(self, genes: Array) -> Array:
        """Shorten the genes that lie outside the box."""
        moduli = np.hypot(genes[:, 0], genes[:, 1])
        scale = np.divide(self._radius, moduli, np.ones_like(moduli), where=moduli > self._radius)
        confined: Array = genes * scale[:, None]
        return confined
