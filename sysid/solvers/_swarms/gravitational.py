"""Gravitational search."""

import math
from dataclasses import dataclass

import numpy as np

from sysid._core.typing import Array
from sysid.solvers._frame.base import Iterative
from sysid.solvers._frame.population import finite
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Positive, Size, Weight
from sysid.solvers._frame.unit_box import UnitBox

_LAST_SHARE_ATTRACTING = 0.02


@dataclass(kw_only=True)
class GGSA(Iterative):
    """Gbest-guided gravitational search (Mirjalili and Lewis 2014), set as in Luo et al. (2015).

    Better agents are heavier and attract the others. Over the run the pull of gravity gives way
    to a pull towards the best point so far: their weights are 2 - 2 s^3 and 2 s^3, where s is the
    spent share of the run. The number of agents that attract falls linearly from all to 2%.

    Parameters
    ----------
    n_iterations : int, optional
        Iterations, T; Luo et al. take 500.
    population_size : int
        Number of agents.
    gravity : float
        The first gravitational constant, G_0, in half-widths of the box.
    decay : float
        alpha in G = G_0 exp(-alpha s).

    Notes
    -----
    The published G_0 is a length in the units of the variables. Here the box counts as [-1, 1],
    so that units do not matter. Agents are clipped to the box. Gravity fades within the first
    quarter of the run, so on much less than 500 iterations the agents freeze before they arrive.
    """

    population_size: Size = 50
    gravity: Positive = 1.0
    decay: Weight = 20.0

    def run(self, problem: Problem, rng: np.random.Generator) -> None:
        points, costs = problem.first_population(self.population_size, rng)
        box = UnitBox(problem)
        agents = box.encode(points)
        velocities = np.zeros_like(agents)
        for _ in problem.iterations():
            share = problem.elapsed
            gravity = self.gravity * math.exp(-self.decay * share)
            attracting = round(len(agents) * (1 - (1 - _LAST_SHARE_ATTRACTING) * share))
            acceleration = gravity * attraction(agents, masses(costs), max(attracting, 1), rng)
            velocities = (
                rng.random(agents.shape) * velocities
                + (2 - 2 * share**3) * acceleration
                + 2 * share**3 * (box.encode(problem.best_x) - agents)
            )
            agents = np.clip(agents + velocities, -1, 1)
            costs = problem.evaluate(box.decode(agents))


def masses(costs: Array) -> Array:
    """Return masses that sum to one and grow linearly from zero for the worst agent."""
    margins = finite(costs).max() - finite(costs)
    return margins / margins.sum() if margins.any() else np.full(len(costs), 1 / len(costs))


def attraction(agents: Array, masses: Array, count: int, rng: np.random.Generator) -> Array:
    """Sum the randomly weighted pulls of the ``count`` heaviest agents on each agent."""
    heaviest = np.argsort(-masses, kind="stable")[:count]
    offsets = agents[heaviest] - agents[:, None]
    weights = masses[heaviest] / (np.sqrt(np.vecdot(offsets, offsets)) + np.finfo(float).eps)
    pull: Array = np.einsum("ik,ikj->ij", weights, offsets * rng.random(offsets.shape))
    return pull
