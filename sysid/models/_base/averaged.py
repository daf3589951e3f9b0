"""The arithmetic of an ensemble: a weighted mean, from which a member that strays is faded out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.composite import Composite
from sysid.models._base.context import Scaling
from sysid.models._base.structure import Structure, lane

#: Beyond its tolerance, a member's weight falls with this power of its distance.
FADING = 4


def shares(y: Array, weights: Array, tolerances: Array) -> Array:
    """Return each member's share in the mean, given the centred outputs y (members, ..., outputs).

    A member keeps its full weight while its distance from the median is within its ``tolerances``
    (members, outputs), or within the size of the median. With an even number of members, the median
    is taken over the members and zero.
    """
    votes, extra = np.where(np.isfinite(y), y, np.inf), (1,) * (y.ndim - 2)
    votes = np.concatenate([votes, np.zeros((1 - len(y) % 2, *y.shape[1:]))])
    median = np.sort(votes, axis=0)[len(votes) // 2]
    median = np.where(np.isfinite(median), median, 0.0)
    limits = np.maximum(tolerances.reshape(len(y), *extra, -1), np.abs(median))
    with np.errstate(all="ignore"):
        trust = np.where(np.isfinite(y), np.maximum(np.abs(y - median) / limits, 1.0) ** -FADING, 0)
        found = weights.reshape(-1, *extra, 1) * trust
        return np.asarray(found / found.sum(axis=0))


def weighted(values: Array, shares: Array) -> Array:
    """Return the weighted sum over the members. A member with a share of zero may be NaN."""
    return np.asarray((shares * np.where(shares == 0.0, 0.0, values)).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Averaged(Composite):
    """Structures on the same inputs and outputs, each in coordinates of its own."""

    parts: tuple[Structure, ...]
    scalings: tuple[Scaling, ...]
    weights: Array
    #: The usual level of each output, and how far each member may stray: see `shares`.
    center: Array
    tolerances: Array

    @property
    def n_outputs(self) -> int:
        return len(self.center)

    @property
    def functions(self) -> tuple[Any, Any] | None:
        return next(filter(None, (part.functions for part in self.parts)), None)

    @cached_property
    def _members(self) -> list[tuple[Structure, slice, slice, Scaling]]:
        return [
            (*placed_part, scaling)
            for placed_part, scaling in zip(self.layout, self.scalings, strict=True)
        ]

    def shares(self, y: Array) -> Array:
        return shares(y - self.center, self.weights, self.tolerances)

    def mean(self, y: Array) -> Array:
        """Combine the members' outputs (members, ..., outputs)."""
        return weighted(y, self.shares(y))

    def _runs(self, u: Array, theta: Array, state: Array) -> Array:
        """Return the outputs as (members, T, lanes, outputs)."""
        runs = []
        for part, p, s, scaling in self._members:
            inputs = np.ascontiguousarray(scaling.inputs(u.swapaxes(1, 2)).swapaxes(1, 2))
            runs.append(scaling.restore(part.run(inputs, theta[p], state[s]).swapaxes(1, 2)))
        return np.array(runs)

    def run(self, u: Array, theta: Array, state: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(self.mean(self._runs(u, theta, state)).swapaxes(1, 2))

    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        """Differentiate the mean with constant shares, which is exact while the members agree."""
        inputs = [scaling.inputs(u) for scaling in self.scalings]
        runs, slopes, columns = zip(*self._derivatives(inputs, theta, state, dstate), strict=True)
        y = np.array(
            [
                member_scaling.restore(run)
                for member_scaling, run in zip(self.scalings, runs, strict=True)
            ]
        )
        found, dy = self.shares(y), np.zeros((*y.shape[1:], dstate.shape[1]))
        for share, scaling, part_dy, places in zip(
            found, self.scalings, slopes, columns, strict=True
        ):
            dy[:, :, places] += weighted(part_dy[None], (share * scaling.y_scale)[None, :, :, None])
        return weighted(y, found), dy

    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        return np.vstack(
            [part.guess(to.inputs(u0), to.outputs(y), theta[p]) for part, p, _, to in self._members]
        )

    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        return np.concatenate(
            [
                part.rest(to.inputs(u_zero), to.outputs(y_zero), theta[p])
                for part, p, _, to in self._members
            ]
        )

    def steady(self, u0: Array, theta: Array, near: Array) -> Array:
        return np.vstack(
            [part.steady(to.inputs(u0.T).T, theta[p], near[s]) for part, p, s, to in self._members]
        )

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        return self.joined(
            [
                part.settle(to.inputs(u0), to.outputs(y0), theta[p])
                for part, p, _, to in self._members
            ]
        )

    def joined(self, states: list[Array | None]) -> Array | None:
        """Join the members' states. A member without one gets NaN, so it drops out of the mean.

        Return None if the weights of such members add up to more than one half.
        """
        if self.weights @ [state is None for state in states] > 0.5:
            return None
        pairs = zip(self.parts, states, strict=True)
        return np.concatenate([np.full(p.n_states, np.nan) if s is None else s for p, s in pairs])

    def tangent(self, theta: Array, state: Array, u: Array) -> tuple[Structure, Array] | None:
        y = self._runs(u[None, :, None], lane(theta), lane(state))[:, 0, 0]
        found, parts, values, scalings = self.shares(y), [], [], []
        for share, (part, p, s, to) in zip(found, self._members, strict=True):
            if share.any():
                if (linearized := part.tangent(theta[p], state[s], to.inputs(u))) is None:
                    return None
                parts.append(linearized[0])
                values.append(linearized[1])
                scalings.append(replace(to.uncentred(), y_scale=share * to.y_scale))
        # The shares are in the scales now, so the mean of the parts has to give their sum.
        count, zero = len(parts), 0.0 * self.center
        scaled = tuple(replace(scaling, y_scale=count * scaling.y_scale) for scaling in scalings)
        exact = np.full((count, len(zero)), np.inf)
        return Averaged(tuple(parts), scaled, np.ones(count), zero, exact), np.concatenate(values)

    def is_linear_system(self, theta: Array) -> bool:
        is_plain = np.isinf(self.tolerances).all() and not any(s.is_centred for s in self.scalings)
        return bool(is_plain) and super().is_linear_system(theta)
