"""Local fits from many random starts. On a smooth cost, they beat any swarm at equal time."""

import numpy as np

from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.refine import affordable, refine
from sysid.models._base.structure import Region

# Each round keeps so many starts, and takes so many more steps from each.
_ROUNDS = ((40, 6), (10, 12), (3, 30))
# A large model on a long record gets fewer starts: a step may take so many multiplications.
_WORK = 2e5
# Another minimum is taken if it lowers the cost to this share.
_BETTER = 0.995


def multistart(fit: Fit, region: Region, rng: np.random.Generator) -> Fit:
    """Return the best minimum that is found from points of a region, or else the fit itself."""
    count = affordable(fit, _ROUNDS[0][0], _WORK)
    points = region.decode(rng.uniform(region.lower, region.upper, (count, fit.size)))
    fits = [
        fit.but(model=fit.model.with_theta(own), hidden=()) for own in fit.objective.theta(points).T
    ]
    for kept, steps in _ROUNDS:
        fits = sorted((refine(own, steps, 1e-4) for own in fits[:kept]), key=lambda own: own.cost)
    return fits[0] if fits[0].cost < _BETTER * fit.cost else fit
