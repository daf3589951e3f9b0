"""A model of what the input does not explain of an output, and its Kalman filter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid._core.compiling import kernel
from sysid._core.pickling import stored
from sysid._core.typing import Array, Indices, Mask


def _none() -> Array:
    return np.empty(0)


class _System(NamedTuple):
    """The states are those of the ARMA part, then the walk, then the ramp's level and slope."""

    transition: Array
    #: The covariance of what each sample adds to the state.
    shocks: Array
    #: The weight of each state in the error.
    reading: Array
    #: The covariance of the state at the start of a new record.
    start: Array


@stored
@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The sum of ARMA noise and a drift: a random walk, a ramp, and a level for each record.

    The ARMA part is ``v[k] = ar[0] v[k-1] + ... + e[k] + ma[0] e[k-1] + ...``. The parts of the
    drift are given as variances, in multiples of that of ``e``.
    """

    ar: Array = field(default_factory=_none)
    ma: Array = field(default_factory=_none)
    #: Of the walk's step in one sample.
    walk: float = 0.0
    #: Of the ramp's change over ``span`` samples.
    ramp: float = 0.0
    level: float = 0.0
    #: The length of the training record. The walk fades over this time: the record cannot tell
    #: that from a walk that never fades, and it gives the output's offset a meaning.
    span: float = 1.0
    #: The standard deviation of ``e``, in the user's units.
    sigma: float = 1.0
    #: Whether it was estimated with the plant. If not, it describes the errors of a finished fit.
    joint: bool = False

    @property
    def drifts(self) -> bool:
        return bool(self.walk or self.ramp or self.level)

    @property
    def size(self) -> int:
        """The number of parameters, without ``sigma``."""
        return len(self.ar) + len(self.ma) + sum(map(bool, (self.walk, self.ramp, self.level)))

    @property
    def n_arma_states(self) -> int:
        return max(len(self.ar), len(self.ma) + 1)

    @cached_property
    def system(self) -> _System:
        r = self.n_arma_states
        n = r + bool(self.walk) + 2 * bool(self.ramp or self.level)
        transition, shocks, start = np.zeros((3, n, n))
        reading, weights = np.eye(n)[0], np.r_[1.0, self.ma, np.zeros(r - 1 - len(self.ma))]
        transition[:r, :r] = np.eye(r, k=1)
        transition[: len(self.ar), 0], shocks[:r, :r] = self.ar, np.outer(weights, weights)
        start[:r, :r] = _stationary(transition[:r, :r], shocks[:r, :r])
        if self.walk:
            transition[r, r], shocks[r, r], reading[r] = np.exp(-1.0 / self.span), self.walk, 1.0
            start[r, r] = self.walk / -np.expm1(-2.0 / self.span)
        if self.ramp or self.level:
            # A new record begins anywhere in the range that the ramp passed through.
            transition[-2:, -2:], reading[-2] = [[1.0, 1.0], [0.0, 1.0]], 1.0
            start[-2, -2], start[-1, -1] = self.level + self.ramp / 12.0, self.ramp / self.span**2
        return _System(transition, shocks, reading, start)

    @property
    def stationary_variance(self) -> float:
        """The variance of the errors, in multiples of that of ``e``; infinite with a ramp."""
        _, _, reading, start = self.system
        return np.inf if self.ramp else float(reading @ start @ reading)

    def training_start(self, length: int) -> Array:
        """Return the covariance of the first state if the ramp is zero in mid-record."""
        start = self.system.start.copy()
        if self.ramp:
            slope = np.array([-0.5 * (length - 1), 1.0]) / self.span
            start[-2:, -2:] = self.ramp * np.outer(slope, slope) + np.diag([self.level, 0.0])
        return start

    def predict(self, errors: Array, steps: int) -> Array:
        """Predict each of the errors (T,) from those ``steps`` or more before it. NaN is a gap."""
        predicted = np.zeros(len(errors))
        if self.size and steps < len(errors):
            system, block = self.system, errors.reshape(-1, 1, 1).copy()
            ahead = system.reading @ np.linalg.matrix_power(system.transition, steps - 1)
            readings = np.empty(len(errors))
            NoiseFilter([self], 1).advance(block, block[:, :, 0] == block[:, :, 0], ahead, readings)
            predicted[steps - 1 :] = readings[: len(errors) - steps + 1]
        return predicted


def _stationary(transition: Array, shocks: Array) -> Array:
    """Sum the echoes of all past shocks; each round doubles their number."""
    total, power = shocks, transition
    for _ in range(40):
        if not 1e-9 < np.abs(power).max() < 1e30:
            break
        total, power = total + power @ total @ power.T, power @ power
    return total


class NoiseFilter:
    """Follows the noise of each output along one record, for several columns of errors at once.

    ``length`` is given for a training record. All columns have the same gaps.
    """

    def __init__(self, models: Sequence[NoiseModel], columns: int, length: int = 0) -> None:
        self.models = models
        self.states = [np.zeros((len(own.system.reading), columns)) for own in models]
        self._covariances = [
            own.training_start(length) if length else own.system.start.copy() for own in models
        ]

    def advance(
        self, errors: Array, known: Mask, probe: Array | None = None, readings: Array | None = None
    ) -> Array:
        """Subtract from errors (T, q, columns), in place, what the known ones before predict.

        Return the variance (T, q) of what is left, in multiples of ``sigma`` squared. If given,
        ``readings`` receives ``probe @ state`` for the first column, before each sample.
        """
        variances, known = np.empty(known.shape), np.ascontiguousarray(known)
        extra = (_none(), _none()) if probe is None or readings is None else (probe, readings)
        for output, model in enumerate(self.models):
            transition, shocks, reading, _ = model.system
            places = np.argwhere(transition).copy()
            filter_state = self.states[output], self._covariances[output]
            system = places, transition, shocks, reading, model.stationary_variance
            _filter(errors, known, output, *system, *filter_state, variances, *extra)
        return variances

    def whiten(self, errors: Array, known: Mask, scale: Array | float = 1.0) -> None:
        """Turn errors into independent ones of equal variance, in place; zero in the gaps."""
        errors *= (scale / np.sqrt(self.advance(errors, known)))[:, :, None]
        errors[~known] = 0.0

    def drift(self) -> Array:
        """Return the present level of the drift (q, columns)."""
        pairs = zip(self.models, self.states, strict=True)
        return np.array([m.system.reading[(r := m.n_arma_states) :] @ x[r:] for m, x in pairs])


@kernel
def _filter(
    errors: Array,
    known: Mask,
    output: int,
    places: Indices,
    transition: Array,
    shocks: Array,
    reading: Array,
    stationary: float,
    state: Array,
    covariance: Array,
    variances: Array,
    probe: Array,
    readings: Array,
) -> None:
    n, columns = state.shape
    gain, moved, half = np.zeros(n), np.empty((n, columns)), np.empty((n, n))
    variance, settled = 1.0, False
    for k in range(len(errors)):
        settled = settled and known[k, output] == known[k - 1, output]
        if not settled:
            variance = 0.0
            for i in range(n):
                gain[i] = 0.0
                for j in range(n):
                    gain[i] += covariance[i, j] * reading[j]
                variance += reading[i] * gain[i]
            variance = max(variance, 1.0)  # which rounding alone could break
            # The variance ends at 1 along known samples, and at the stationary one along a gap.
            settled = abs(variance / (1.0 if known[k, output] else stationary) - 1.0) < 1e-13
            # Take the sample in, and apply the transition, whose nonzero places are few.
            weight = known[k, output] / variance
            for i in range(n):
                for j in range(n):
                    half[i, j] = 0.0
            for place in range(len(places)):
                row, column = places[place, 0], places[place, 1]
                for j in range(n):
                    left = covariance[column, j] - weight * gain[column] * gain[j]
                    half[row, j] += transition[row, column] * left
            for i in range(n):
                for j in range(n):
                    covariance[i, j] = shocks[i, j]
            for place in range(len(places)):
                row, column = places[place, 0], places[place, 1]
                for i in range(n):
                    covariance[i, row] += transition[row, column] * half[i, column]
        variances[k, output] = variance
        if len(readings):
            readings[k] = 0.0
            for i in range(n):
                readings[k] += probe[i] * state[i, 0]
        for i in range(n):
            if reading[i]:
                for j in range(columns):
                    errors[k, output, j] -= state[i, j]
        for i in range(n):
            weight = gain[i] / variance
            for j in range(columns):
                own = state[i, j] + (weight * errors[k, output, j] if known[k, output] else 0.0)
                moved[i, j] = 0.0 if abs(own) < 1e-100 else own  # subnormal numbers are slow
                state[i, j] = 0.0
        for place in range(len(places)):
            row, column = places[place, 0], places[place, 1]
            weight = transition[row, column]
            for j in range(columns):
                state[row, j] += weight * moved[column, j]
