"""What every block of a chain provides, and the dead time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid._core.pickling import stored
from sysid._core.typing import Array, Indices, Mask
from sysid.models._base.composite import spans


@stored
class Block(ABC):
    """One block of a chain. Array layouts are those of `Structure`."""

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
        """Return the output and its sensitivities, given the input x and its sensitivities dx.

        Sensitivities of None are zero. The block's own parameters begin at ``column`` in them.
        """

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

    @cached_property
    def max_lag(self) -> int:
        return max(self.samples)

    @cached_property
    def _lines(self) -> tuple[slice, ...]:
        return spans(self.samples)

    def run(self, x: Array, theta: Array, state: Array) -> Array:
        if not self.max_lag:
            return x
        n, longest = len(x), self.max_lag
        queues = np.empty((n + longest, x.shape[1], state.shape[1]))
        for channel, (count, place) in enumerate(zip(self.samples, self._lines, strict=True)):
            queue = queues[: count + n, channel]
            queue[:count], queue[count:] = state[place], x[:, channel]
            state[place] = queue[n:]
        return queues[:n]

    def differentiate(
        self, x: Array, dx: Array | None, theta: Array, state: Array, dstate: Array, column: int
    ) -> tuple[Array, Array | None]:
        y = self.run(x[:, :, None], theta, state.reshape(-1, 1))[:, :, 0]
        return y, None if dx is None else self.run(dx, theta, dstate)

    def hold(self, x0: Array, theta: Array, y0: Array | None = None) -> tuple[Array, Array]:
        return np.repeat(x0, self.samples, axis=0), x0
