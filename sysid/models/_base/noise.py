"""An autoregressive model of one output's errors. NaN marks a gap throughout."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sysid._core.compiling import kernel
from sysid._core.pickling import stored
from sysid._core.reduction import triangle
from sysid._core.typing import Array


@stored
@dataclass(frozen=True, eq=False)
class ARNoise:
    """``error[k] = coefficients @ (error[k-1], error[k-2], ...) + innovation[k]``."""

    coefficients: Array = field(default_factory=lambda: np.empty(0))
    #: The innovations' share of the errors' variance.
    innovation_share: float = 1.0

    @property
    def order(self) -> int:
        return len(self.coefficients)

    @cached_property
    def _companion(self) -> Array:
        return np.vstack([self.coefficients, np.eye(self.order)[:-1]])

    def innovations(self, errors: Array) -> Array:
        """Return what the past does not tell of errors (T, columns); column 0 has the gaps."""
        return _innovations(np.ascontiguousarray(errors), self.coefficients)

    def predict(self, errors: Array, steps: int) -> Array:
        """Predict each of the errors (T,) from those ``steps`` or more before it."""
        predicted = np.zeros(len(errors))
        if self.order and steps < len(errors):
            filled = np.nan_to_num(self.innovations(errors[:, None]))
            self.apply(filled, np.zeros((self.order, 1)))
            weights = np.linalg.matrix_power(self._companion, steps)[0]
            predicted[steps:] = np.convolve(filled[:, 0], weights)[: len(errors) - steps]
        return predicted

    def apply(self, block: Array, past: Array) -> None:
        """Colour the columns of a block in place. ``past`` (order, columns) moves on in place."""
        joined = np.vstack([past[::-1], block])
        _recur(joined, self.coefficients)
        block[:], past[:] = joined[self.order :], joined[::-1][: self.order]

    @cached_property
    def echo(self) -> Array:
        """Maps ``past`` to rows with the Gram matrix of all that `apply` would make of zeros."""
        if not self.order:
            return np.empty((0, 0))
        root, power = self._companion[:1], self._companion
        for _ in range(40):  # each round doubles the samples that are summed
            if not 1e-6 < np.abs(power).max() < 1e30:
                break
            root, power = np.vstack([root, root @ power]), power @ power
            root = triangle(root) if len(root) > 64 else root
        return root


@kernel
def _innovations(errors: Array, coefficients: Array) -> Array:
    filled, innovations = errors.copy(), errors.copy()
    for k in range(len(errors)):
        for lag in range(min(k, len(coefficients))):
            for j in range(errors.shape[1]):
                innovations[k, j] -= coefficients[lag] * filled[k - 1 - lag, j]
        if np.isnan(errors[k, 0]):  # a gap is filled with its prediction
            filled[k], innovations[k] = 0.0, np.nan
            for lag in range(min(k, len(coefficients))):
                for j in range(errors.shape[1]):
                    filled[k, j] += coefficients[lag] * filled[k - 1 - lag, j]
    return innovations


@kernel
def _recur(rows: Array, coefficients: Array) -> None:
    """Filter all columns at once, which is several times quicker than ``lfilter``."""
    for k in range(len(coefficients), len(rows)):
        row = rows[k]
        for lag in range(len(coefficients)):
            weight, earlier = coefficients[lag], rows[k - 1 - lag]
            for j in range(len(row)):
                row[j] += weight * earlier[j]
        for j in range(len(row)):
            row[j] = row[j] if abs(row[j]) > 1e-100 else 0.0  # subnormal numbers are slow
