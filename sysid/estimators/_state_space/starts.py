"""Starts for a state-space model: which subspace methods to ask, and how their modes are driven."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import solve_discrete_are

from sysid._core.records import Record
from sysid._core.reduction import lag_matrix, triangle
from sysid._core.typing import Array
from sysid._engine.data.dead_time import without_gaps
from sysid._engine.data.subspace import MOESP, SSARX, Modes, Subspace, Windows
from sysid._engine.data.task import Task
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.objective import SimulationError
from sysid._engine.fitting.refine import descend
from sysid.estimators._state_space.chart import Shape, charted, shape_of, structure_of, system_of
from sysid.models._base.structure import lane
from sysid.models._state_space.structure import LinearStates
from sysid.models._state_space.system import (
    System,
    balanced_truncation,
    spectral_radius,
    with_poles_within,
)
from sysid.solvers._local.least_squares import LM

# A window holds at most so many samples of each signal, and so many values, on either side.
_LONGEST, _WIDEST = 60, 360
# Each horizon and each stride is this many times the one before.
_RATIO = 4
_STRIDED_HORIZON = 10
# Singular values show an order where they fall by this factor.
_GAP = 3.0
_CHEAP = 12


@dataclass(eq=False)
class Starts:
    """Makes starts of any order up to ``order`` for one task."""

    task: Task
    delays: tuple[int, ...]
    direct: tuple[bool, ...]
    #: An order that the longest window has to allow, however short the data is.
    order: int = 1
    _costs: dict[Subspace, float] = field(default_factory=dict)

    @cached_property
    def records(self) -> list[Record]:
        """The data without gaps or dead times. A few gaps cut it; many are filled."""
        pieces = [own for record in self._advanced(self.task) for own in _between_gaps(record)]
        usable = sum(max(len(u) - 2 * _STRIDED_HORIZON, 0) for u, _ in pieces)
        if len(pieces) > len(self.task.records) and self._is_settled:
            usable = 0
        is_enough = 2 * usable * self.task.n_outputs > self.task.n_samples
        return pieces if is_enough else self._advanced(without_gaps(self.task))

    def _advanced(self, task: Task) -> list[Record]:
        records = []
        for u, y in task.standard_records:
            before = 0.0 * u[0] if task.at_rest else u[0]
            late = [
                lag_matrix(u[:, [i]] - before[i], range(lag, lag + 1)) + before[i]
                for i, lag in enumerate(self.delays)
            ]
            first = 0 if self._is_settled else max(self.delays, default=0)
            records.append(Record(np.hstack([u[:, :0], *late])[first:], y[first:]))
        return [own for own in records if len(own.u)]

    @property
    def _is_settled(self) -> bool:
        return self.task.steady or self.task.has_few_steps

    def _horizon(self, stride: float) -> int:
        """Return the longest horizon that leaves twice as many rows as columns."""
        width, lengths = self.task.n_inputs + self.task.n_outputs, [len(u) for u, _ in self.records]
        horizons = np.arange(min(_LONGEST, _WIDEST // width) + 1)
        rows = np.maximum(np.subtract.outer(lengths, 2 * stride * horizons), 0).sum(axis=0)
        return int(horizons[rows >= np.maximum(4 * width * horizons, sum(lengths) / 3)].max(initial=0))

    def windows(self, stride: float = 1.0) -> Windows:
        least = -(-self.order // self.task.n_outputs) + 1
        horizon = self._horizon(stride)
        horizon = max(horizon if stride == 1.0 else min(horizon, _STRIDED_HORIZON), least)
        return Windows.of(self.records, horizon, stride, self._is_settled)

    @cached_property
    def strides(self) -> list[float]:
        """The strides up to the time within which the outputs change."""
        y = max((y for _, y in self.records), key=len)
        spectrum = np.abs(fft.rfft(y - y.mean(axis=0), 2 * len(y), axis=0)) ** 2
        covariance = fft.irfft(spectrum, axis=0)[1 : len(y)]  # from lag 1, without white noise
        time = np.argmax(covariance <= 0.5 * covariance[:1], axis=0).max() if len(y) > 1 else 0
        strides = (float(_RATIO**power) for power in range(1, 8))
        return [1.0, *(own for own in strides if own <= time and self._horizon(own) >= 3)]

    @cached_property
    def subspaces(self) -> list[Subspace]:
        found: list[Subspace] = [MOESP(self.windows(stride)) for stride in self.strides[1:]]
        windows = self.windows()
        while True:
            found += [MOESP(windows), SSARX(windows, np.array(self.direct))]
            if (horizon := windows.horizon // _RATIO) < 2:
                return found
            windows = windows.shortened(horizon)

    def shown_orders(self, highest: int) -> set[int]:
        """Return the orders after which the singular values of some subspace fall steeply."""
        orders = set()
        for subspace in self.subspaces:
            values = subspace.singular_values[: min(subspace.highest_order, highest) + 1]
            falls = values[:-1] / np.maximum(values[1:], 1e-300)
            if falls.size and falls.max() > _GAP:
                orders.add(int(falls.argmax()) + 1)
        return orders

    def shape(self, order: int) -> Shape:
        return Shape(order, self.delays, self.direct)

    def best(self, order: int, task: Task) -> Fit | None:
        """Return the best start on the task that the subspaces give, if any has so many states.

        At high orders, where a start is costly, only the subspaces that did best are asked again.
        """
        if not order:
            static = Modes(np.empty((0, 0)), np.empty((task.n_outputs, 0)))
            return driven(static, self.shape(0), task)
        asked = [own for own in self.subspaces if order <= own.highest_order]
        if order > _CHEAP and self._costs:
            asked = sorted(asked, key=lambda own: self._costs.get(own, np.inf))[:2]
        fits = {own: driven(own.modes(order), self.shape(order), task) for own in asked}
        self._costs = {own: fit.cost for own, fit in fits.items()}
        return min(fits.values(), key=lambda fit: fit.cost, default=None)


def singular_values(fit: Fit) -> Array:
    """Return those of the data, at the time scale of the fit's modes."""
    order, delays, direct = shape_of(fit)
    starts = Starts(fit.task.excerpt(), delays, direct, order + 1)
    poles = np.linalg.eigvals(system_of(fit).A)
    time = 1.0 / max(np.abs(1.0 - poles).max(initial=0.0), 1e-9)
    stride = max(own for own in starts.strides if own <= max(time, 1.0))
    return MOESP(starts.windows(stride)).singular_values


def reduced(fit: Fit, order: int) -> Modes:
    """Return the modes of the states of a fit that matter most on its data."""
    objective, theta, runs = fit.objective, fit.model.theta, []
    assert isinstance(objective.structure, LinearStates)
    for index, stretch in enumerate(objective.stretches):
        state = objective.state(index, lane(theta), fit.x[None])[:, 0]
        runs.append(objective.structure.trajectory(stretch.u, theta, state))
    states = np.nan_to_num(np.vstack(runs), posinf=0.0, neginf=0.0)
    spread = triangle(states - states.mean(axis=0))
    A, _, C, _, K, *_ = balanced_truncation(system_of(fit), spread, order, len(states))
    return Modes(A, C, K)


def driven(modes: Modes, shape: Shape, task: Task) -> Fit:
    """Fit B, D, the offsets and the first states to given modes, which is a linear problem."""
    (A, C, K), q, m, n = modes, task.n_outputs, task.n_inputs, shape.order
    A = with_poles_within(A, 1.0) if task.stable or task.horizon is None else A
    K = np.empty((n, 0)) if task.horizon is None else _stabilizing(A, C, K)
    blank = System(A, np.zeros((n, m)), C, np.zeros((q, m)), K, np.zeros(m), np.zeros(q))
    start = charted(blank, shape, task)
    free = (structure := structure_of(start)).split(start.free)
    free.A[:] = free.C[:] = free.K[:] = False
    linear = start.but(free=structure.join(free))
    objective = SimulationError(linear.model, task, linear.free, stable=False)
    return replace(descend(linear, LM(n_iterations=1, damping=1e-12), objective), free=start.free)


def _between_gaps(record: Record) -> Iterator[Record]:
    gaps = np.flatnonzero(np.isnan(record.y).any(axis=1))
    for first, stop in zip(np.r_[0, gaps + 1], np.r_[gaps, len(record.y)], strict=True):
        if stop > first:
            yield Record(record.u[first:stop], record.y[first:stop])


def _stabilizing(A: Array, C: Array, K: Array | None) -> Array:
    """Return K, or else the Kalman gain of the same noise, for which the predictor is stable."""
    K = np.zeros(C.T.shape) if K is None else K
    if spectral_radius(A - K @ C) < 1.0:
        return K
    identity = np.eye(len(C))
    try:
        doubt = solve_discrete_are(A.T, C.T, K @ K.T + 1e-9 * np.eye(len(A)), identity, s=K)
    except ValueError:  # an unstable mode that no output shows; such a start loses
        return K
    return np.asarray(np.linalg.solve(C @ doubt @ C.T + identity, C @ doubt @ A.T + K.T).T)
