"""What the tests of the solvers share."""

import numpy as np

from sysid.solvers import Problem
from sysid.solvers._frame.objective import Objective
from sysid.solvers._frame.population import Population


def bowl(points):
    return ((points - 0.3) ** 2).sum(axis=-1)


class Recorder(Objective):
    """A cost that keeps every batch that it is asked for."""

    def __init__(self, function=bowl):
        self.function, self.batches = function, []

    def costs(self, candidates, cutoff=None):
        self.batches.append(candidates.copy())
        return self.function(candidates)

    @property
    def points(self):
        return np.concatenate(self.batches)


def unit_problem(dimension, function=bowl, **options):
    return Problem(Recorder(function), -np.ones(dimension), np.ones(dimension), **options)


def population_at(points, function=bowl, seed=0):
    """Return a population in [-1, 1], and a generator that repeats the numbers it will draw."""
    points = np.array(points, dtype=float)
    problem = unit_problem(points.shape[1], function, primer=points)
    population = Population(problem, len(points), np.random.default_rng(0))
    population.rng = np.random.default_rng(seed)
    return population, np.random.default_rng(seed)


def random_points(size, dimension):
    return np.random.default_rng(99).uniform(-1, 1, (size, dimension))


def pick_others(rng, size, count):
    """Draw distinct partners for each member the slow way: by popping them off a list."""
    partners = []
    for member, draws in enumerate(rng.random((count, size)).T):
        rest = [other for other in range(size) if other != member]
        partners.append([rest.pop(int(draw * len(rest))) for draw in draws])
    return partners
