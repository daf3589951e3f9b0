"""How residuals become a cost."""

from dataclasses import dataclass

import numpy as np

from sysid._core.compiling import kernel
from sysid._core.typing import Array

LOSSES = ("squared", "absolute", "huber", "max")
ROBUST_LOSSES = ("absolute", "huber")
# Two more stand in for "absolute" and "max" where a smooth cost is needed.
_KINDS = (*LOSSES, "rounded absolute", "p-norm")
_ABSOLUTE, _HUBER, _MAX, _ROUNDED, _NORM = range(1, 6)
_AT_ONCE = 4  # samples in one loop over the lanes, which is slow to start


@dataclass(frozen=True)
class Loss:
    """A loss, with the residual ``scale`` at which it bends, and the ``power`` of a p-norm."""

    name: str = "squared"
    scale: float = 1.0
    power: float = 2.0

    @property
    def is_smooth(self) -> bool:
        return self.name not in ("absolute", "max")

    @property
    def unit_power(self) -> int:
        """The power of the output's unit in which the cost is measured."""
        return 2 if self.name in ("squared", "huber") else 1

    def accumulate(self, simulated: Array, measured: Array, weights: Array, total: Array) -> None:
        """Add the loss of simulated (T, q, lanes) against measured (T, q) to total (lanes,)."""
        if self.name == "squared":
            _add_squares(simulated, measured, weights, total)
        else:
            kind = _KINDS.index(self.name)
            _accumulate(simulated, measured, weights, kind, self.scale, self.power, total)

    def cost(self, total: Array, count: int) -> Array:
        if self.name == "p-norm":
            return self.scale * total ** (1.0 / self.power)
        return total if self.name == "max" else total / count

    def reweight(self, block: Array) -> None:
        """Scale the rows [Jacobian, residual], so that their squares model the summed loss."""
        if self.name == "squared":
            return
        size = np.abs(block[:, -1]) / self.scale
        if self.name == "p-norm":
            curvature = 0.5 * self.power * (self.power - 1.0) * size ** (self.power - 2.0)
            block *= np.sqrt(curvature)[:, None] / self.scale
            block[:, -1] /= self.power - 1.0
        else:
            gain = 1.0 if self.name == "huber" else 0.5 / self.scale
            block *= np.sqrt(gain / np.maximum(size, 1.0))[:, None]

    def slope(self, factor: Array, count: int) -> float:
        """Return the cost's derivative by the summed loss, given the reduced, reweighted rows."""
        if self.name != "p-norm":
            return 1.0 / count
        total = float(factor[:, -1] @ factor[:, -1]) * 2.0 * (self.power - 1.0) / self.power
        return float(self.scale / self.power * max(total, 1e-300) ** (1.0 / self.power - 1.0))


def robust_spread(residuals: Array) -> float:
    """Estimate the standard deviation from the median absolute value, which outliers leave."""
    return max(1.4826 * float(np.nanmedian(np.abs(residuals))), 1e-13)


@kernel
def _add_squares(simulated: Array, measured: Array, weights: Array, total: Array) -> None:
    for i in range(len(weights)):
        weight, last = weights[i], len(measured) - 1
        for first in range(0, len(measured), _AT_ONCE):
            for j in range(len(total)):
                own = total[j]
                for step in range(_AT_ONCE):
                    k = min(first + step, last)
                    y, counts = measured[k, i], first + step <= last
                    error = weight * (simulated[k, i, j] - y)
                    own += error * error if counts & (y == y) else 0.0
                total[j] = own


@kernel
def _accumulate(
    simulated: Array,
    measured: Array,
    weights: Array,
    kind: int,
    scale: float,
    power: float,
    total: Array,
) -> None:
    lanes = len(total)
    for k in range(len(measured)):
        for i in range(len(weights)):
            y, weight = measured[k, i], weights[i]
            if np.isnan(y):
                continue
            for j in range(lanes):
                size = abs(weight * (simulated[k, i, j] - y))
                if kind == _ABSOLUTE:
                    total[j] += size
                elif kind == _MAX:
                    total[j] = np.inf if np.isnan(size) else max(total[j], size)
                elif kind == _NORM:
                    total[j] += (size / scale) ** power
                else:
                    huber = size * size if size < scale else scale * (2.0 * size - scale)
                    total[j] += huber if kind == _HUBER else 0.5 * huber / scale
