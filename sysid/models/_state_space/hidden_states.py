"""What linear and neural state-space models share: their sizes, and delay lines."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from sysid._core.typing import Array, Indices
from sysid.models._base.composite import spans
from sysid.models._base.structure import Structure


class HiddenStates(Structure):
    """A system with ``order`` hidden states. The rest of its state is the inputs' delay lines."""

    delays: tuple[int, ...]
    outputs: int

    @property
    @abstractmethod
    def order(self) -> int: ...

    @property
    def n_inputs(self) -> int:
        return len(self.delays)

    @property
    def n_outputs(self) -> int:
        return self.outputs

    @property
    def n_states(self) -> int:
        return self.order + sum(self.delays)

    @property
    def max_lag(self) -> int:
        return max(self.delays, default=0)

    @property
    def hidden(self) -> Indices:
        return np.arange(self.order)

    @cached_property
    def lines(self) -> list[tuple[int, slice]]:
        """Each delayed input, and the states that hold its last values, the oldest first."""
        places = spans((self.order, *self.delays))[1:]
        return [(channel, place) for channel, place in enumerate(places) if self.delays[channel]]

    def delayed(self, u: Array, state: Array) -> Array:
        """Return what leaves the delay lines, which move on in place."""
        u = np.array(np.broadcast_to(u, u.shape[:2] + state.shape[1:]) if self.lines else u)
        for channel, place in self.lines:
            queue = np.concatenate([state[place], u[:, channel]])
            u[:, channel], state[place] = queue[: len(u)], queue[len(u) :]
        return np.ascontiguousarray(u)

    def _held(self, x: Array, u0: Array) -> Array:
        """Return whole states from hidden ones (lanes, order) and held inputs (m, lanes or 1)."""
        lines = np.repeat(u0[: len(self.delays)], self.delays, axis=0)
        return np.vstack([x.T, np.broadcast_to(lines, (len(lines), len(x)))]).copy()
