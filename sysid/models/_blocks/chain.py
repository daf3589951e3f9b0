"""Blocks in series: the one structure behind IIR, Hammerstein, Wiener and their combinations."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid._core.typing import Array, Indices, Mask
from sysid.models._base.structure import Structure, lane, spans


class Block(ABC):
    """One link of a chain. Array layouts are those of `Structure`."""

    @property
    def n_parameters(self) -> int:
        return 0

    @property
    def n_states(self) -> int:
        return 0

    @property
    def max_lag(self) -> int:
        return 0

    @property
    def hidden(self) -> Indices:
        return np.empty(0, dtype=np.int64)

    @abstractmethod
    def run(self, x: Array, theta: Array, state: Array) -> Array: ...

    @abstractmethod
    def differentiate(
        self, x: Array, dx: Array | None, theta: Array, state: Array, dstate: Array, column: int
    ) -> tuple[Array, Array | None]:
        """Pass a signal and its sensitivities (None if zero) on; ``theta`` starts at ``column``."""

    @abstractmethod
    def hold(self, x0: Array, theta: Array, y0: Array | None = None) -> tuple[Array, Array]:
        """Return state and output for the constant input x0 (channels, lanes).

        A block with a free level takes ``y0`` for it; otherwise it is in steady state.
        """

    def likely_level(self, x0: Array, theta: Array) -> Array | None:
        """Guess the output of a block with a free level, where that was not measured."""
        return None

    def stable(self, theta: Array) -> Mask:
        return np.ones(theta.shape[1], dtype=bool)

    def settles(self, theta: Array) -> bool:
        """Tell whether a constant input leads to a steady state."""
        return True


@dataclass(frozen=True)
class Delay(Block):
    """A dead time for each channel. Its state holds the waiting samples, oldest first."""

    samples: tuple[int, ...]

    @property
    def n_states(self) -> int:
        return sum(self.samples)

    @property
    def max_lag(self) -> int:
        return max(self.samples)

    def run(self, x: Array, theta: Array, state: Array) -> Array:
        if not self.max_lag:
            return x
        delayed = np.empty((*x.shape[:2], state.shape[1]))
        for channel, place in enumerate(spans(self.samples)):
            waiting, n = state[place].copy(), len(x)
            delayed[: len(waiting), channel] = waiting[:n]
            delayed[len(waiting) :, channel] = x[: max(n - len(waiting), 0), channel]
            kept = max(len(waiting) - n, 0)
            state[place][:kept] = waiting[n:]
            state[place][kept:] = x[n - len(waiting) + kept :, channel]
        return delayed

    def differentiate(
        self, x: Array, dx: Array | None, theta: Array, state: Array, dstate: Array, column: int
    ) -> tuple[Array, Array | None]:
        y = self.run(x[:, :, None], theta, state.reshape(-1, 1))[:, :, 0]
        return y, None if dx is None else self.run(dx, theta, dstate)

    def hold(self, x0: Array, theta: Array, y0: Array | None = None) -> tuple[Array, Array]:
        return np.repeat(x0, self.samples, axis=0), x0


@dataclass(frozen=True)
class Chain(Structure):
    """Blocks in series, from ``width`` inputs to one output."""

    blocks: tuple[Block, ...]
    width: int

    @cached_property
    def layout(self) -> list[tuple[Block, slice, slice]]:
        """Each block with the places of its parameters and its states."""
        parameters = spans(block.n_parameters for block in self.blocks)
        states = spans(block.n_states for block in self.blocks)
        return list(zip(self.blocks, parameters, states, strict=True))

    @property
    def n_inputs(self) -> int:
        return self.width

    @property
    def n_outputs(self) -> int:
        return 1

    @cached_property
    def n_parameters(self) -> int:
        return sum(block.n_parameters for block in self.blocks)

    @cached_property
    def n_states(self) -> int:
        return sum(block.n_states for block in self.blocks)

    @cached_property
    def max_lag(self) -> int:
        return sum(block.max_lag for block in self.blocks[: self._first_filter + 1])

    @cached_property
    def hidden(self) -> Indices:
        """All states from the first filter on: no input shows what a later delay holds."""
        known = sum(block.n_states for block in self.blocks[: self._first_filter])
        return np.arange(known, self.n_states)

    @cached_property
    def _first_filter(self) -> int:
        """The place of the first block with hidden states."""
        hiding = (place for place, block in enumerate(self.blocks) if len(block.hidden))
        return next(hiding, len(self.blocks))

    def run(self, u: Array, theta: Array, state: Array) -> Array:
        for block, p, s in self.layout:
            u = block.run(u, theta[p], state[s])
        return u

    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        du = None
        for block, p, s in self.layout:
            u, du = block.differentiate(u, du, theta[p], state[s], dstate[s], p.start)
        assert du is not None
        return u, du

    def stable(self, theta: Array) -> Mask:
        stable: Mask = np.logical_and.reduce([b.stable(theta[p]) for b, p, _ in self.layout])
        return stable

    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        return self._hold(u0, theta, y[-1])

    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        if not (u_zero.any() or y_zero.any()):
            return np.zeros(self.n_states)
        state = self.settle(u_zero, y_zero, theta)
        return self.level(u_zero, y_zero, theta) if state is None else state

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        return self._hold(u0, lane(theta), None)[:, 0] if self.settles(theta) else None

    def settles(self, theta: Array) -> bool:
        return all(block.settles(theta[place]) for block, place, _ in self.layout)

    def _hold(self, u0: Array, theta: Array, y0: Array | None) -> Array:
        state = np.empty((self.n_states, theta.shape[1]))
        level = np.repeat(lane(u0), theta.shape[1], axis=1)
        for count, (block, p, s) in enumerate(self.layout, start=1):
            last = count == len(self.blocks)
            own = y0 if last or y0 is None else block.likely_level(level, theta[p])
            state[s], level = block.hold(level, theta[p], own)
        return state
