"""The sum of one path per input: the arithmetic of a process model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sysid._core.typing import Array, Complex, Indices, Mask
from sysid.models._base.composite import joined, spans
from sysid.models._base.structure import Region, Structure, lane
from sysid.models._process.path import ProcessPath, Transfer

# A solver searches times and frequencies from zero to this multiple of the fitted ones.
_SEARCH_FACTOR = 3.0


@dataclass(frozen=True)
class ProcessStructure(Structure):
    """``y = level + the paths + rate / s``. Times are in the unit of ``dt``.

    ``theta`` holds the parameters of each path, then the level and, if a path integrates, the
    rate. Such paths share one integral, which is the last state. It is zero in a steady start,
    and only then does the level of such a model matter.
    """

    paths: tuple[ProcessPath, ...]
    dt: float

    exact_derivatives = True

    @classmethod
    def of(cls, transfers: Sequence[Transfer], dt: float | None) -> "ProcessStructure":
        step = float(dt or 1.0)
        return cls(tuple(transfer.path(step) for transfer in transfers), step)

    @cached_property
    def layout(self) -> list[tuple[ProcessPath, slice, slice]]:
        """Each path with the places of its parameters and its states."""
        parameters = spans(len(path.names) for path in self.paths)
        states = spans(path.n_states for path in self.paths)
        return list(zip(self.paths, parameters, states, strict=True))

    @cached_property
    def integrating(self) -> list[int]:
        """The inputs whose paths integrate."""
        return [channel for channel, path in enumerate(self.paths) if path.integrator]

    @cached_property
    def integrates(self) -> bool:
        return bool(self.integrating)

    @cached_property
    def constants(self) -> slice:
        """The place of the level and the rate in ``theta``."""
        return slice(first := self.layout[-1][1].stop, first + 1 + self.integrates)

    @property
    def n_inputs(self) -> int:
        return len(self.paths)

    @property
    def n_outputs(self) -> int:
        return 1

    @property
    def n_parameters(self) -> int:
        return int(self.constants.stop)

    @cached_property
    def n_states(self) -> int:
        return sum(path.n_states for path in self.paths) + self.integrates

    @cached_property
    def max_lag(self) -> int:
        return max(path.memory for path in self.paths)

    @cached_property
    def hidden(self) -> Indices:
        stages = [np.arange(path.memory, path.n_states) for path in self.paths]
        places = joined(stages, [s for *_, s in self.layout])
        return np.append(places, self.n_states - 1) if self.integrates else places

    @property
    def time_powers(self) -> Array:
        """The power of time in the unit of each parameter."""
        powers: list[int] = []
        for path in self.paths:
            pair, zero = [-1, 0] if path.pair else [], [1] if path.zero else []
            powers += [-1 if path.integrator else 0, *[1] * path.n_lags, *pair, *zero, 1]
        return np.array([*powers, 0, *[-1] * self.integrates], float)

    def transfers(self, theta: Array) -> list[Transfer]:
        return [path.transfer(theta[place]) for path, place, _ in self.layout]

    def join(self, transfers: Sequence[Transfer], level: float = 0.0, rate: float = 0.0) -> Array:
        constants = [level, rate][: 1 + self.integrates]
        return np.concatenate([*(transfer.theta for transfer in transfers), constants])

    def run(self, u: Array, theta: Array, state: Array) -> Array:
        y = np.empty((len(u), theta.shape[1]))
        y[:] = theta[self.constants.start]
        if self.integrates:
            y += state[-1] + self.dt * np.arange(len(u))[:, None] * theta[-1]
            state[-1] += self.dt * len(u) * theta[-1]
        for channel, (path, p, s) in enumerate(self.layout):
            added = path.run(u[:, channel], theta[p], self.dt, state[s], y)
            if path.integrator:
                state[-1] += added
        return y[:, None]

    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        level = self.constants.start
        y, dy = np.full(len(u), theta[level]), np.zeros((len(u), dstate.shape[1]))
        dy[:, level] = 1.0
        if self.integrates:
            time = self.dt * np.arange(len(u))
            y += state[-1] + time * theta[-1]
            dy += dstate[-1]
            dy[:, level + 1] += time
            state[-1] += self.dt * len(u) * theta[-1]
            dstate[-1, level + 1] += self.dt * len(u)
        for channel, (path, p, s) in enumerate(self.layout):
            states = state[s], dstate[s]
            added = path.differentiate(u[:, channel], theta[p], self.dt, p.start, states, (y, dy))
            if path.integrator:
                state[-1] += added[0]
                dstate[-1] += added[1]
        return y[:, None], dy[:, None]

    def stable(self, theta: Array) -> Mask:
        valid = [path.is_valid(theta[place], self.dt) for path, place, _ in self.layout]
        stable: Mask = np.logical_and.reduce(valid)
        return stable

    def continuous_poles(self, theta: Array) -> Complex:
        poles: list[complex] = [0.0] * self.integrates  # the paths share one integral
        for transfer in self.transfers(theta):
            poles += [-1.0 / lag for lag in transfer.lags]
            if transfer.pair:
                poles += list(
                    transfer.pair.natural_frequency * np.roots([1, 2 * transfer.pair.damping, 1])
                )
        return np.array(poles, dtype=complex)

    def is_linear_system(self, theta: Array) -> bool:
        return not theta[self.constants].any()

    def tangent(self, theta: Array, state: Array, u: Array) -> tuple[Structure, Array]:
        return self, self.join(self.transfers(theta))

    def held(self, u0: Array) -> Array:
        """Return the states (s, lanes) after constant inputs (m, lanes), with an integral of 0."""
        state = np.zeros((self.n_states, u0.shape[1]))
        for (path, _, place), u_level in zip(self.layout, u0, strict=True):
            state[place] = path.held[:, None] * u_level
        return state

    def held_output(self, u0: Array, theta: Array) -> Array:
        """Return the output (lanes,) in the state that `held` gives."""
        pairs = zip(self.layout, u0, strict=True)
        paths = sum(path.held_output(theta[place]) * u_level for (path, place, _), u_level in pairs)
        y: Array = theta[self.constants.start] + paths
        return y

    def lift(self, theta: Array) -> Array:
        """Return a change of the states (s, lanes) that raises the output by about 1."""
        change = np.zeros((self.n_states, theta.shape[1]))
        if self.integrates:
            change[-1] = 1.0
            return change
        total = np.zeros(theta.shape[1])
        for path, p, s in self.layout:
            change[s][path.memory :] = path.held[path.memory :, None] * theta[p.start]
            total += theta[p.start] ** 2 * bool(path.n_poles)
        return change / np.where(total > 0.0, total, 1.0)

    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        levels = lane(u0).repeat(theta.shape[1], axis=1)
        miss = y[-1] - self.held_output(levels, theta)
        state: Array = self.held(levels) + miss * self.lift(theta)
        return state

    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        return (
            self.level(u_zero, y_zero, theta) if self.integrates else self.held(lane(u_zero))[:, 0]
        )

    def steady(self, u0: Array, theta: Array, near: Array) -> Array:
        return self.held(u0)

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        """Return the steady state for ``u0``, or None if the output ramps.

        An integrator settles only if its input and the constant rate are zero, as a fit to a step
        leaves them.
        """
        ramps = self.integrates and (theta[-1] != 0.0 or u0[self.integrating].any())
        return None if ramps else self.held(lane(u0))[:, 0]

    def search_region(self, theta: Array, free: Mask) -> Region:
        """Return the box to search. Each lag after the first is a share of the one before.

        That keeps the lags in their order.
        """
        upper = 2.0 * np.abs(theta)
        upper[self.constants.start] = max(upper[self.constants.start], 1.0)
        lower, shares = -upper, []
        for path, place, _ in self.layout:
            low, high, first = lower[place], upper[place], int(free[: place.start].sum())
            low[path.poles], high[path.poles] = 0.0, _SEARCH_FACTOR * theta[place][path.poles]
            low[-1], high[-1] = 0.0, path.memory * self.dt
            high[2 : 1 + path.n_lags] = 1.0
            shares.append(slice(first + 1, first + 1 + path.n_lags))
        decode = partial(_with_lags, places=tuple(shares))
        return Region(lower[free], upper[free], decode, "ordered lags")


def _with_lags(points: Array, places: tuple[slice, ...]) -> Array:
    parameters = np.array(points)
    for place in places:
        parameters[:, place] = np.cumprod(points[:, place], axis=1)
    return parameters
