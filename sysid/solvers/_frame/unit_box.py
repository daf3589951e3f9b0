"""Coordinates in which units do not matter."""

import numpy as np

from sysid._core.typing import Array
from sysid.solvers._frame.problem import Problem

_MARGIN = 0.1  # half the width of the bend that `fold` makes at a wall


class UnitBox:
    """Maps a problem's free variables to [-1, 1] and leaves out the fixed ones."""

    def __init__(self, problem: Problem) -> None:
        problem.require_finite_box()
        self._problem = problem
        self._free = np.flatnonzero(problem.width)
        self._centre = problem.lower + problem.width / 2
        self._radius = problem.width[self._free] / 2
        self.dimension = len(self._free)

    def encode(self, points: Array) -> Array:
        """Map (..., d) points to the unit box."""
        return np.clip((points - self._centre)[..., self._free] / self._radius, -1, 1)

    def decode(self, coordinates: Array) -> Array:
        """Map coordinates back to (..., d) points."""
        points = np.zeros((*coordinates.shape[:-1], len(self._centre)))
        points[..., self._free] = coordinates * self._radius
        return self._problem.clip(points + self._centre)


def fold(coordinates: Array) -> Array:
    """Map all of space smoothly onto the unit box, for searches that know no bounds.

    The map is the identity away from the walls, a parabola near them and a mirror beyond, so a
    minimum on a wall becomes an ordinary smooth one.
    """
    reach = 1 + _MARGIN
    mirrored = reach - np.abs((coordinates + reach) % (4 * reach) - 2 * reach)
    bent = np.sign(mirrored) * (1 - (reach - np.abs(mirrored)) ** 2 / (4 * _MARGIN))
    folded = np.where(np.abs(mirrored) > 1 - _MARGIN, bent, mirrored)
    return np.where(np.abs(coordinates) > 1 - _MARGIN, folded, coordinates)


def unfold(coordinates: Array) -> Array:
    """Invert `fold` near the box."""
    straight = 1 + _MARGIN - np.sqrt(4 * _MARGIN * (1 - np.abs(coordinates)))
    return np.where(np.abs(coordinates) > 1 - _MARGIN, np.sign(coordinates) * straight, coordinates)
