"""An autoregressive model of one output's errors. NaN marks a gap throughout."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sysid._core.compiling import kernel
from sysid._core.reduction import triangle
from sysid._core.typing import Array
from sysid._engine.fitting.losses import robust_spread

_HIGHEST_ORDER = 40
# The colour is read from this many samples, in a few pieces; more would hardly change it.
_SAMPLES, _PIECES = 12_000, 6
# What a further coefficient must gain in log-likelihood, times two (Broersen 2000).
_PENALTY = 3.0
#: An error of this many robust standard deviations is an outlier.
OUTLIER = 5.0


@dataclass(frozen=True, eq=False)
class ARNoise:
    """``error[k] = coefficients @ (error[k-1], error[k-2], ...) + innovation[k]``."""

    coefficients: Array = field(default_factory=lambda: np.empty(0))
    #: The innovations' share of the errors' variance.
    innovation_share: float = 1.0

    @classmethod
    def of(cls, records: Sequence[Array]) -> "ARNoise":
        """Fit by Burg's method, which is always stable. Errors are white unless BIC objects."""
        errors = _joined(records)
        count = int(np.count_nonzero(errors == errors))
        if not (highest := min(_HIGHEST_ORDER, count // 10)):
            return cls()
        reflections, pairs = _burg(errors, highest)
        gains, orders = np.cumsum(-pairs * np.log1p(-(reflections**2))), 1 + np.arange(highest)
        if not (gains > orders * max(np.log(count), _PENALTY)).any():
            return cls()
        reflections = reflections[: 1 + np.argmax(gains - _PENALTY * orders)]
        coefficients: list[float] = []
        for reflection in reflections:
            mirrored = zip(coefficients, coefficients[::-1], strict=True)
            coefficients = [*(own - reflection * mirror for own, mirror in mirrored), reflection]
        return cls(np.array(coefficients), float(np.prod(1.0 - reflections**2)))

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
        """ARNoise the columns of a block in place. ``past`` (order, columns) moves on in place."""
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


def without_outliers(records: Sequence[Array]) -> list[Array]:
    """Turn the outliers of one output's errors into gaps."""
    limit = OUTLIER * robust_spread(np.concatenate(records))
    return [np.where(np.abs(errors) <= limit, errors, np.nan) for errors in records]


def pieces(records: Sequence[Sized], limit: int, count: int) -> list[tuple[int, slice]]:
    """Return records and rows that hold about ``limit`` samples, in ``count`` even pieces."""
    if (total := sum(map(len, records))) <= limit:
        return [(index, slice(None)) for index in range(len(records))]
    length = limit // count
    every = [
        (index, slice(first, first + length))
        for index, record in enumerate(records)
        for first in range(0, len(record), length)
    ]
    sizes = np.array([min(length, len(records[index]) - rows.start) for index, rows in every])
    wanted = -(-limit * total // int(sizes @ sizes))
    chosen = np.searchsorted(np.cumsum(sizes), (np.arange(wanted) + 0.5) * total / wanted)
    return [every[n] for n in np.unique(chosen)]


def _joined(records: Sequence[Array]) -> Array:
    """Join a fair share of the records, with gaps between them that no lag reaches across."""
    share = [records[index][rows] for index, rows in pieces(records, _SAMPLES, _PIECES)]
    if sum(np.count_nonzero(errors == errors) for errors in share) > _SAMPLES // 4:
        records = share
    gap = np.full(_HIGHEST_ORDER, np.nan)
    return np.concatenate([part for errors in records for part in (gap, errors)][1:])


@kernel
def _burg(errors: Array, highest: int) -> tuple[Array, Array]:
    """Return the reflection coefficients, and on how many pairs of samples each rests."""
    forward, backward = errors.copy(), errors.copy()
    reflections, pairs = np.zeros(highest), np.zeros(highest)
    for order in range(highest):
        ahead, behind = forward[order + 1 :], backward[: len(errors) - order - 1]
        cross, energy, count = 0.0, 0.0, 0
        for k in range(len(ahead)):
            product = ahead[k] * behind[k]
            if product == product:
                cross += product
                energy += ahead[k] ** 2 + behind[k] ** 2
                count += 1
        if count < 10 or not 0.0 < energy < np.inf:  # the gaps hide this lag, not the later ones
            continue
        reflection = min(max(2.0 * cross / energy, -0.999999), 0.999999)
        reflections[order], pairs[order] = reflection, count
        for k in range(len(ahead)):
            own = ahead[k]
            ahead[k] -= reflection * behind[k]
            behind[k] -= reflection * own
    return reflections, pairs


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
