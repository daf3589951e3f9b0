"""The arithmetic of a model, apart from its parameter values, names and units.

Every structure is a state-space system. Arrays have time first and *lanes* last: a lane is one
candidate, so that a population runs in the processor's vector registers.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from sysid._core.typing import Array, Indices, Mask

# A recursion has settled when a window of its output is flat to this relative tolerance.
SETTLE_WINDOW = 500
SETTLE_TOLERANCE = 1e-11


class Structure(ABC):
    """Simulation and derivatives for any parameter vector ``theta``."""

    #: Whether the hidden states are past outputs, and so were measured.
    measures_state = False
    #: Whether the output is linear in ``theta``, with no hidden state to estimate.
    linear = False
    #: How many windows `settle` waits.
    patience = 2000

    @property
    @abstractmethod
    def n_inputs(self) -> int: ...

    @property
    @abstractmethod
    def n_outputs(self) -> int: ...

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    @property
    @abstractmethod
    def n_states(self) -> int: ...

    @property
    @abstractmethod
    def max_lag(self) -> int:
        """How many samples it takes to fill the delay lines."""

    @property
    @abstractmethod
    def hidden(self) -> Indices:
        """The states that are still unknown after `max_lag` samples."""

    @abstractmethod
    def run(self, u: Array, theta: Array, state: Array) -> Array:
        """Map u (T, m, lanes or 1) and theta (p, lanes) to y (T, q, lanes).

        ``state`` (s, lanes) moves on in place.
        """

    @abstractmethod
    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        """Map u (T, m) and theta (p,) to y (T, q) and its sensitivities (T, q, P).

        The first p columns are the parameters; further ones only pass through the state.
        ``state`` (s,) and its sensitivities ``dstate`` (s, P) move on in place.
        """

    @abstractmethod
    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        """Guess the state (s, lanes) at sample `max_lag`.

        ``u0`` (m,) is the input's level, and ``y`` holds the outputs of samples 0 to `max_lag`.
        """

    @abstractmethod
    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        """Return the state (s,) in which every signal has been at its zero."""

    def stable(self, theta: Array) -> Mask:
        """Tell for each lane whether it is stable, as far as ``theta`` alone shows it."""
        return np.ones(theta.shape[1], dtype=bool)

    def level(self, u0: Array, y0: Array, theta: Array) -> Array:
        """Return the state (s,) of a plant whose signals have stood near ``u0`` and ``y0``."""
        return self.guess(u0, np.tile(y0, (self.max_lag + 1, 1)), lane(theta))[:, 0]

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        """Return the steady state (s,) that is reached from ``y0`` at constant ``u0``, if any."""
        state, u = lane(self.level(u0, y0, theta)), np.tile(u0[:, None], (SETTLE_WINDOW, 1, 1))
        size = np.zeros((self.n_outputs, 1))
        for _ in range(self.patience):
            y = self.run(u, lane(theta), state)
            if not np.isfinite(y).all():
                break
            size = np.maximum(size, np.abs(y).max(axis=0))
            if (np.ptp(y, axis=0) <= SETTLE_TOLERANCE * size).all():
                return state[:, 0]
        return None

    def simulate(self, u: Array, theta: Array, state: Array) -> Array:
        """Run one lane: u (T, m) to y (T, q). ``state`` (s,) moves on in place."""
        return self.run(u[:, :, None], lane(theta), state.reshape(-1, 1))[:, :, 0]


def lane(vector: Array) -> Array:
    """Return a vector as a single lane."""
    return np.array(vector, dtype=float).reshape(-1, 1)


def spans(sizes: Iterable[int]) -> tuple[slice, ...]:
    """Return the slices of consecutive parts."""
    return tuple(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0)))


def joined(parts: Sequence[Indices], places: Sequence[slice]) -> Indices:
    """Return the indices of each part as indices into the whole."""
    shifted = [part + place.start for part, place in zip(parts, places, strict=True)]
    return np.concatenate(shifted).astype(np.int64)


@dataclass(frozen=True)
class Parallel(Structure):
    """Independent structures on the same inputs, one an output."""

    parts: tuple[Structure, ...]

    @cached_property
    def layout(self) -> list[tuple[Structure, slice, slice]]:
        """Each part with the places of its parameters and its states."""
        parameters = spans(part.n_parameters for part in self.parts)
        states = spans(part.n_states for part in self.parts)
        return list(zip(self.parts, parameters, states, strict=True))

    @property
    def n_inputs(self) -> int:
        return self.parts[0].n_inputs

    @property
    def n_outputs(self) -> int:
        return len(self.parts)

    @property
    def n_parameters(self) -> int:
        return sum(part.n_parameters for part in self.parts)

    @property
    def n_states(self) -> int:
        return sum(part.n_states for part in self.parts)

    @property
    def max_lag(self) -> int:
        return max(part.max_lag for part in self.parts)

    @property
    def hidden(self) -> Indices:
        return joined([part.hidden for part in self.parts], [s for *_, s in self.layout])

    def run(self, u: Array, theta: Array, state: Array) -> Array:
        return np.hstack([part.run(u, theta[p], state[s]) for part, p, s in self.layout])

    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        y = np.empty((len(u), self.n_outputs))
        dy = np.zeros((*y.shape, dstate.shape[1]))
        for i, (part, p, s) in enumerate(self.layout):
            columns = np.r_[p, self.n_parameters : dstate.shape[1]]
            own = np.ascontiguousarray(dstate[s][:, columns])
            y[:, i : i + 1], dy[:, i : i + 1, columns] = part.differentiate(
                u, theta[p], state[s], own
            )
            dstate[s, columns] = own
        return y, dy

    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        return np.vstack(
            [part.guess(u0, y[:, [i]], theta[p]) for i, (part, p, _) in enumerate(self.layout)]
        )

    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        return np.concatenate(
            [part.rest(u_zero, y_zero[[i]], theta[p]) for i, (part, p, _) in enumerate(self.layout)]
        )

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        states = [part.settle(u0, y0[[i]], theta[p]) for i, (part, p, _) in enumerate(self.layout)]
        found = [state for state in states if state is not None]
        return np.concatenate(found) if len(found) == len(states) else None
