"""The arithmetic of a model, apart from its parameter values, names and units.

Every structure is a state-space system. Arrays have time first and *lanes* last: a lane is one
candidate, so that a population runs in the processor's vector registers.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid._core.pickling import stored
from sysid._core.typing import Array, Complex, Indices, Mask

#: The limits for any lag, and for the parameters of a model.
MAX_LAG = 10_000
MAX_TERMS = 5_000
# A recursion has settled when a window of its output is flat to this relative tolerance.
SETTLE_WINDOW = 500
SETTLE_TOLERANCE = 1e-11


_DIFFERENCE_STEP = 1e-5
_NEWTON_STEPS = 12


def _unchanged(points: Array) -> Array:
    return points


@dataclass(frozen=True, eq=False)
class Region:
    """A box for a solver to search, and the map from its points (n, d) to the free parameters."""

    lower: Array
    upper: Array
    decode: Callable[[Array], Array] = _unchanged
    #: The name of the box's coordinates, as a study reports it.
    coordinates: str = "standardised"


@stored
class Structure(ABC):
    """Simulation and derivatives for any parameter vector ``theta``.

    A subclass gives the four sizes and `run`. Everything else has a default.
    """

    #: Whether the hidden states are past outputs, and so were measured. See `hidden_outputs`.
    measures_state = False
    #: Whether the output is linear in ``theta``, on which the states do not depend.
    linear = False
    #: Whether `differentiate` is exact, and not the default finite differences.
    exact_derivatives = False
    #: Whether `stabilized` can mend an unstable ``theta``. If not, a fit never leaves `stable`.
    stabilizable = False
    #: Whether the state at `rest` depends on ``theta``, so that a fit has to follow it.
    rest_moves = False
    #: The most windows of `SETTLE_WINDOW` samples that `settle` runs before it gives up.
    patience = 200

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

    @abstractmethod
    def run(self, u: Array, theta: Array, state: Array) -> Array:
        """Map u (T, m, lanes or 1) and theta (p, lanes) to y (T, q, lanes).

        ``state`` (s, lanes) moves on in place.
        """

    @property
    def n_expanded(self) -> int:
        """How many numbers it takes to convert ``theta`` to the user's units."""
        return self.n_parameters

    @property
    def n_own_weights(self) -> int:
        """How many weights the structure holds itself, because no solver could fit them."""
        return 0

    @property
    def max_lag(self) -> int:
        """How many samples it takes to fill the delay lines."""
        return 0

    @property
    def lead(self) -> int:
        """By how many samples the output comes late, because it needs later inputs."""
        return 0

    @property
    def hidden(self) -> Indices:
        """The states that are still unknown after `max_lag` samples."""
        return np.arange(self.n_states)

    @property
    def hidden_outputs(self) -> list[tuple[int, int]]:
        """The output and the lag that each hidden state holds, if `measures_state`."""
        return []

    @property
    def predictor(self) -> "Structure | None":
        """The one-step predictor, if there is one. The measured outputs follow its inputs."""
        return None

    @property
    def noise_driven(self) -> "Structure | None":
        """The structure with the noise of its equations after its inputs, if it has that form."""
        return None

    @property
    def has_noise(self) -> bool:
        """Whether the `predictor` uses past prediction errors. If not, it is linear in theta."""
        return False

    @property
    def functions(self) -> tuple[Any, Any] | None:
        """The user's own code in the structure, which a model file cannot hold."""
        return None

    def innovation_gain(self, theta: Array) -> Array | None:
        """Return what the `predictor` adds to the next state (s, q) for a unit error, if any."""
        return None

    def differentiate(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        """Map u (T, m) and theta (p,) to y (T, q) and its sensitivities (T, q, P).

        The first p columns are the parameters; further ones only pass through the state.
        ``state`` (s,) and its sensitivities ``dstate`` (s, P) move on in place. The default takes
        central differences, run as lanes.
        """
        p, columns = len(theta), dstate.shape[1]
        sizes = np.full(columns, np.abs(state).max(initial=0.0) or 1.0)
        sizes[:p] = np.maximum(np.abs(theta), self._parameter_sizes())
        steps = _DIFFERENCE_STEP * sizes
        moves = np.c_[np.zeros(columns), np.diag(steps), -np.diag(steps)]
        states = lane(state) + dstate @ moves
        y = self.run(u[:, :, None], lane(theta) + moves[:p], states)
        state[:], dstate[:] = states[:, 0], central_slopes(states, steps)
        return y[:, :, 0], central_slopes(y, steps)

    def differentiate_records(
        self, u: Array, theta: Array, state: Array, dstate: Array
    ) -> tuple[Array, Array]:
        """As `differentiate`, for u (T, m, records). All other arrays have the records first."""
        records = zip(u.transpose(2, 0, 1).copy(), state, dstate, strict=True)
        y, dy = zip(
            *(self.differentiate(record_u, theta, x, dx) for record_u, x, dx in records),
            strict=True,
        )
        return np.array(y), np.array(dy)

    def _parameter_sizes(self) -> Array:
        """Return the size that finite differences assume for a parameter near zero."""
        return np.full(self.n_parameters, 1e-2)

    def guess(self, u0: Array, y: Array, theta: Array) -> Array:
        """Guess the state (s, lanes) at sample `max_lag`.

        ``u0`` (m,) is the input's level, and ``y`` holds the outputs of samples 0 to `max_lag`.
        The default moves the nominal state as little as it takes to give the last of them.
        """
        n, lanes = self.n_states, theta.shape[1]
        nominal, step = lane(self._nominal_state()), _DIFFERENCE_STEP * (np.abs(y).max() or 1.0)
        probes = np.repeat(nominal + step * np.eye(n, n + 1, 1), lanes, axis=1)
        outputs = self.run(u0[None, :, None], np.tile(theta, n + 1), probes)[0]
        outputs = outputs.reshape(-1, n + 1, lanes).transpose(2, 0, 1)
        outputs = np.nan_to_num(outputs, posinf=0, neginf=0)
        slopes = (outputs[:, :, 1:] - outputs[:, :, :1]) / step
        moves = np.linalg.pinv(slopes, 1e-6) @ (y[-1][:, None] - outputs[:, :, :1])
        return np.ascontiguousarray(nominal + moves[:, :, 0].T)

    def _nominal_state(self) -> Array:
        return np.zeros(self.n_states)

    def rest(self, u_zero: Array, y_zero: Array, theta: Array) -> Array:
        """Return the state (s,) in which every signal has been at its zero."""
        return np.zeros(self.n_states)

    def input_weights(self, channel: int) -> Mask:
        """Mark the parameters that, at zero, cut an input off, if there are such."""
        return np.zeros(self.n_parameters, dtype=bool)

    def stable(self, theta: Array) -> Mask:
        """Tell for each lane whether it is stable, as far as ``theta`` alone shows it."""
        return np.ones(theta.shape[1], dtype=bool)

    def admissible(self, theta: Array) -> Mask:
        """Tell for each lane whether a fit may go there, even where it need not be `stable`."""
        return np.ones(theta.shape[1], dtype=bool)

    def stabilized(self, theta: Array, radius: float) -> tuple[Array, Mask]:
        """Return ``theta`` with all poles inside a radius, and the entries that had to move."""
        raise NotImplementedError(f"{type(self).__name__} cannot be made stable.")

    def search_region(self, theta: Array, free: Mask) -> Region:
        """Return a region around zero that is large enough to hold ``theta``."""
        reach = np.maximum(2.0 * np.abs(theta[free]), 1.0)
        return Region(-reach, reach)

    def tangent(self, theta: Array, state: Array, u: Array) -> "tuple[Structure, Array] | None":
        """Return the linear structure with the exact slopes at a point, and its ``theta``.

        Without one, `Model.linearize` takes finite differences.
        """
        return None

    def continuous_poles(self, theta: Array) -> Complex | None:
        """Return the poles in continuous time, if it has them. Sampling would fold fast ones."""
        return None

    def is_linear_system(self, theta: Array) -> bool:
        """Tell whether the output is linear in the inputs and the state, with no offset."""
        return False

    def level(self, u0: Array, y0: Array, theta: Array) -> Array:
        """Return the state (s,) of a plant whose signals have stood near ``u0`` and ``y0``."""
        return self.guess(u0, np.tile(y0, (self.max_lag + 1, 1)), lane(theta))[:, 0]

    def steady(self, u0: Array, theta: Array, near: Array) -> Array:
        """Return the states (s, lanes) that constant inputs (m, lanes) leave unchanged.

        Newton's method begins at the states ``near``, which stay where it finds no others.
        """
        hidden, state = self.hidden, near.copy()
        if self.max_lag:
            self.run(u0[None].repeat(self.max_lag, axis=0), theta, state)
        x, h, found = near[hidden], len(hidden), np.ones(theta.shape[1], dtype=bool)
        u, wide, unit = np.tile(u0, h + 1)[None], np.tile(theta, h + 1), np.eye(h, h + 1, 1)
        for _ in range(_NEWTON_STEPS if h else 0):
            largest = np.abs(x).max(axis=0)
            steps = 1e-6 * np.maximum(np.abs(x), np.where(largest > 1e-8, 0.1 * largest, 1.0))
            probes = np.tile(state, h + 1)
            probes[hidden] = before = (x[:, None] + unit[:, :, None] * steps[:, None]).reshape(
                h, -1
            )
            self.run(u, wide, probes)
            change = (probes[hidden] - before).reshape(h, h + 1, -1)
            slopes = np.nan_to_num((change[:, 1:] - change[:, :1]) / steps, posinf=0.0, neginf=0.0)
            # The shift keeps the matrix of an integrator regular.
            matrices = slopes.transpose(2, 0, 1) - 1.1e-9 * np.eye(h)
            # Huge slopes swallow the shift. Such a lane fails, and must not stop the others.
            matrices[np.linalg.slogdet(matrices).sign == 0] = np.nan
            x = x - (move := np.linalg.solve(matrices, change[:, :1].transpose(2, 0, 1))[:, :, 0].T)
            if (found := (np.abs(move) <= steps).all(axis=0)).all():
                break
        state[hidden] = np.where(found, x, near[hidden])
        return state

    def settle(self, u0: Array, y0: Array, theta: Array) -> Array | None:
        """Return the steady state (s,) that is reached from ``y0`` at constant ``u0``, if any."""
        return self._settled(lane(self.level(u0, y0, theta)), u0, theta)

    def _settled(self, state: Array, u0: Array, theta: Array) -> Array | None:
        u, size = np.tile(u0[:, None], (SETTLE_WINDOW, 1, 1)), np.zeros((self.n_outputs, 1))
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


def trajectory(structure: Structure, theta: Array, u: Array, state: Array) -> tuple[Array, Array]:
    """Return the states (T, s) before each sample, and the outputs. ``state`` moves on in place.

    One run finds the first state of each of about root T pieces, which then run side by side.
    """
    length = math.isqrt(len(u) - 1) + 1
    firsts, y = [], []
    for start in range(0, len(u), length):
        firsts.append(state.copy())
        y.append(structure.simulate(u[start : start + length], theta, state))
    lanes, found = np.array(firsts).T.copy(), np.empty((len(firsts), length, len(state)))
    pieces = np.resize(u, (len(firsts), length, u.shape[1])).transpose(1, 2, 0).copy()
    thetas = lane(theta).repeat(len(firsts), axis=1)
    for k in range(length):
        found[:, k] = lanes.T
        structure.run(pieces[k : k + 1], thetas, lanes)
    return found.reshape(len(firsts) * length, len(state))[: len(u)], np.vstack(y)


def central_slopes(values: Array, steps: Array) -> Array:
    """Return central differences from the lanes (center, steps up, steps down) of ``values``.

    Where one side is not finite, the difference is one-sided.
    """
    center, up, down = np.split(values, [1, 1 + len(steps)], axis=-1)
    slopes: Array = (up - down) / (2.0 * steps)
    if np.isfinite(slopes).all():
        return slopes
    one_sided = np.where(np.isfinite(up), up - center, center - down) / steps
    return np.where(np.isfinite(slopes), slopes, one_sided)
