"""Structures that consist of parts, and the places of a part's parameters and states."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from sysid._core.typing import Array, Complex, Indices
from sysid.models._base.structure import Structure


def spans(sizes: Iterable[int]) -> tuple[slice, ...]:
    """Return the slices of consecutive parts."""
    return tuple(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0)))


def joined(parts: Sequence[Indices], places: Sequence[slice]) -> Indices:
    """Return the indices of each part as indices into the whole."""
    shifted = [part + place.start for part, place in zip(parts, places, strict=True)]
    return np.concatenate(shifted).astype(np.int64)


class Composite(Structure):
    """Independent structures on the same inputs, whose parameters and states follow each other."""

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
    def n_parameters(self) -> int:
        return sum(part.n_parameters for part in self.parts)

    @property
    def n_states(self) -> int:
        return sum(part.n_states for part in self.parts)

    @property
    def n_expanded(self) -> int:
        return sum(part.n_expanded for part in self.parts)

    @property
    def n_own_weights(self) -> int:
        return sum(part.n_own_weights for part in self.parts)

    @property
    def max_lag(self) -> int:
        return max(part.max_lag for part in self.parts)

    @property
    def hidden(self) -> Indices:
        return joined([part.hidden for part in self.parts], [s for *_, s in self.layout])

    def is_linear_system(self, theta: Array) -> bool:
        return all(part.is_linear_system(theta[place]) for part, place, _ in self.layout)

    def continuous_poles(self, theta: Array) -> Complex | None:
        found = [part.continuous_poles(theta[place]) for part, place, _ in self.layout]
        known = [poles for poles in found if poles is not None]
        return np.concatenate(known) if len(known) == len(found) else None

    def _derivatives(
        self, inputs: Sequence[Array], theta: Array, state: Array, dstate: Array
    ) -> Iterator[tuple[Array, Array, Indices]]:
        """Yield each part's outputs, their sensitivities, and their columns in ``dstate``."""
        for u, (part, p, s) in zip(inputs, self.layout, strict=True):
            columns = np.r_[p, self.n_parameters : dstate.shape[1]]
            part_dstate = np.ascontiguousarray(dstate[s][:, columns])
            y, dy = part.differentiate(u, theta[p], state[s], part_dstate)
            dstate[s, columns] = part_dstate
            yield y, dy, columns


@dataclass(frozen=True)
class Parallel(Composite):
    """One part per output."""

    parts: tuple[Structure, ...]

    @property
    def n_outputs(self) -> int:
        return len(self.parts)

    def run(self, u: Array, theta: Array, state: Array) -> Array:
        return np.hstack([part.run(u, theta[p], state[s]) for part, p, s in self.layout])

    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        y = np.empty((len(u), self.n_outputs))
        dy = np.zeros((*y.shape, dstate.shape[1]))
        derivatives = self._derivatives([u] * self.n_outputs, theta, state, dstate)
        for i, (part_y, slopes, columns) in enumerate(derivatives):
            y[:, i : i + 1], dy[:, i : i + 1, columns] = part_y, slopes
        return y, dy

    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        return np.vstack(
            [part.guess(u0, y[:, [i]], theta[p]) for i, (part, p, _) in enumerate(self.layout)]
        )

    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        return np.concatenate(
            [part.rest(u_zero, y_zero[[i]], theta[p]) for i, (part, p, _) in enumerate(self.layout)]
        )

    def steady(self, u0: Array, theta: Array, near: Array) -> Array:
        return np.vstack([part.steady(u0, theta[p], near[s]) for part, p, s in self.layout])

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        states = [part.settle(u0, y0[[i]], theta[p]) for i, (part, p, _) in enumerate(self.layout)]
        found = [state for state in states if state is not None]
        return np.concatenate(found) if len(found) == len(states) else None

    def tangent(self, theta: Array, state: Array, u: Array) -> tuple[Structure, Array] | None:
        found = [part.tangent(theta[p], state[s], u) for part, p, s in self.layout]
        if None in found:
            return None
        parts, values = zip(*filter(None, found), strict=True)
        return Parallel(parts), np.concatenate(values)
