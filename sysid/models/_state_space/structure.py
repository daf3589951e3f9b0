"""The arithmetic of a linear state-space model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sysid._core.typing import Array, Mask
from sysid.models._base.composite import spans
from sysid.models._base.structure import Structure, lane
from sysid.models._state_space import kernels
from sysid.models._state_space.hidden_states import HiddenStates
from sysid.models._state_space.system import System, spectral_radius, with_poles_mirrored

#: A pole this near to 1 is an integrator's, which has no steady state.
INTEGRATOR = 1e-11


@dataclass(frozen=True)
class LinearStates(HiddenStates):
    """A system whose A is block diagonal."""

    blocks: tuple[int, ...]
    delays: tuple[int, ...]
    outputs: int
    #: Whether ``theta`` holds K, and whether the measured outputs follow the inputs.
    has_gain: bool = False
    predicts: bool = False

    exact_derivatives = stabilizable = True

    @cached_property
    def order(self) -> int:
        return sum(self.blocks)

    @property
    def n_inputs(self) -> int:
        return len(self.delays) + self.outputs * self.predicts

    @property
    def n_parameters(self) -> int:
        return len(self.pattern.columns) + self.outputs + len(self.delays)

    @property
    def has_noise(self) -> bool:
        return self.has_gain

    @cached_property
    def predictor(self) -> "LinearStates | None":
        return replace(self, predicts=True) if self.has_gain else None

    def innovation_gain(self, theta: Array) -> Array:
        return np.pad(self.split(theta).K, ((0, sum(self.delays)), (0, 0)))

    @cached_property
    def _entries(self) -> Mask:
        """Which entries of ``[[A, B, K], [C, D, 0]]`` are in ``theta``."""
        n, m = self.order, len(self.delays)
        entries = np.ones((n + self.outputs, n + m + self.outputs * self.has_gain), dtype=bool)
        entries[:n, :n] = entries[n:, n + m :] = False
        for place in spans(self.blocks):
            entries[place, place] = True
        return entries

    @cached_property
    def pattern(self) -> kernels.Sparsity:
        return self._pattern_of(self._entries)

    def _pattern_of(self, entries: Mask) -> kernels.Sparsity:
        starts, columns = np.append(0, entries.sum(axis=1).cumsum()), np.nonzero(entries)[1].copy()
        return kernels.Sparsity(starts, columns, self.order, len(self.delays), self.outputs)

    def split(self, theta: NDArray[Any]) -> System:
        """Return the matrices. Lanes of ``theta`` come first in them."""
        n, m, count = self.order, len(self.delays), len(self.pattern.columns)
        whole = np.zeros(theta.shape[1:] + self._entries.shape, theta.dtype)
        whole[..., self._entries] = theta[:count].T
        x, v, e, y, offsets = *np.s_[:n, n : n + m, n + m :, n:], theta[count:].T
        A, B, C, D, K = (whole[..., *place] for place in [(x, x), (x, v), (y, x), (y, v), (x, e)])
        return System(A, B, C, D, K, offsets[..., self.outputs :], offsets[..., : self.outputs])

    def join(self, system: System) -> NDArray[Any]:
        A, B, C, D, K, input_offset, output_offset = system
        whole = np.block([[A, B, K], [C, D, np.zeros((len(C), K.shape[1]), K.dtype)]])
        return np.concatenate([whole[self._entries], output_offset, input_offset])

    def input_weights(self, channel: int) -> Mask:
        weights = self.split(np.zeros(self.n_parameters, dtype=bool))
        weights.B[:, channel] = weights.D[:, channel] = True
        return self.join(weights)

    def _advance(self, u: Array, theta: Array, state: Array, rows: int) -> tuple[Array, ...]:
        """Run one lane. Return the delayed inputs, the outputs, and ``rows`` rows of signals."""
        u, y, x = self.delayed(u, state), np.empty((len(u), self.outputs)), state[self.hidden]
        signals = np.empty((rows, self.order + len(self.delays) + self.outputs))
        kernels.run_one(self.pattern, np.array(theta), u, x, y, signals)
        state[: self.order] = x
        return u, y, signals

    def run(self, u: Array, theta: Array, state: Array) -> Array:
        if theta.shape[1] == 1:
            return self._advance(u[:, :, 0], theta[:, 0], state[:, 0], 1)[1][:, :, None]
        y, x = np.empty((len(u), self.outputs, theta.shape[1])), state[: self.order].copy()
        kernels.run_lanes(self.pattern, theta.copy(), self.delayed(u, state), x, y)
        state[: self.order] = x
        return y

    def trajectory(self, u: Array, theta: Array, state: Array) -> Array:
        """Run one lane, and return its states (T, order) before each sample."""
        return self._advance(u, theta, state, len(u))[2][:, : self.order]

    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        (u, y, signals), dx = self._advance(u, theta, state, len(u)), dstate[: self.order].copy()
        dy = np.zeros((*y.shape, dstate.shape[1]))
        kernels.differentiate(self.pattern, np.array(theta), u, signals, self._reach(dx), dx, dy)
        dstate[: self.order] = dx
        return y, dy

    def _reach(self, dx: Array) -> kernels.Sparsity:
        """Return the pattern of the entries of dx that can become nonzero.

        In a free run these are few: a state depends on little but the parameters of its own block.
        """
        starts, entries = self.pattern.starts, (dx != 0.0) | self.predicts
        entries[:, self.n_parameters - len(self.delays) : self.n_parameters] = True
        for place in spans(self.blocks):
            entries[place] = entries[place].any(axis=0)
            entries[place, starts[place.start] : starts[place.stop]] = True
        return self._pattern_of(entries)

    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        """Return the states that come nearest both to standing still and to the last output."""
        A, B, C, D, _, input_offset, output_offset = self.split(np.nan_to_num(theta))
        v = (u0[: len(self.delays)] - input_offset)[:, :, None]
        rows = np.concatenate([np.eye(self.order) - A, C], axis=1)
        wanted = np.concatenate([B @ v, (y[-1] - output_offset)[:, :, None] - D @ v], axis=1)
        sizes = np.linalg.norm(rows, axis=1) + 1e-300
        x = (np.linalg.pinv(rows / sizes[:, None], 1e-10) @ wanted)[:, :, 0] / sizes
        return self._held(x, lane(u0))

    def steady(self, u0: Array, theta: Array, near: Array) -> Array:
        A, B, _, _, _, input_offset, _ = self.split(np.nan_to_num(theta))
        leak, x = np.eye(self.order) - A, near[: self.order].T[:, :, None].copy()
        drive = B @ (u0[: len(self.delays)].T - input_offset)[:, :, None]
        # Only poles can tell an integrator: singular values depend on the units of the states.
        flat = (np.abs(np.linalg.eigvals(leak)) < INTEGRATOR).any(axis=1)
        x[~flat] = np.linalg.solve(leak[~flat], drive[~flat])
        x[flat] += np.linalg.pinv(leak[flat], INTEGRATOR) @ (drive - leak @ x)[flat]
        return self._held(x[:, :, 0], u0)

    def settles(self, theta: Array) -> bool:
        return bool(spectral_radius(self.split(theta).A) < 1.0 - INTEGRATOR)

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        near = np.zeros((self.n_states, 1))
        return self.steady(lane(u0), lane(theta), near)[:, 0] if self.settles(theta) else None

    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        return self.steady(lane(u_zero), lane(theta), np.zeros((self.n_states, 1)))[:, 0]

    def stable(self, theta: Array) -> Mask:
        return spectral_radius(self.split(theta).A) < 1.0

    def admissible(self, theta: Array) -> Mask:
        """Tell for each lane whether a fit may go there. A predictor has to be stable.

        Through its fitted first state, an unstable predictor could use outputs that lie ahead.
        """
        if not self.predicts:
            return super().admissible(theta)
        A, _, C, _, K, *_ = self.split(theta)
        return spectral_radius(A - K @ C) < 1.0

    def stabilized(self, theta: Array, radius: float) -> tuple[Array, Mask]:
        system = self.split(theta)
        for place in spans(self.blocks):
            system.A[place, place] = with_poles_mirrored(system.A[place, place], radius)
        return (moved := self.join(system)), moved != theta

    def tangent(self, theta: Array, state: Array, u: Array) -> tuple[Structure, Array]:
        return self, np.where(np.arange(len(theta)) < len(self.pattern.columns), theta, 0.0)

    def is_linear_system(self, theta: Array) -> bool:
        return not theta[len(self.pattern.columns) :].any()
