"""Kalman filters with fixed tunings, to compare a model with rivals that lack its slow modes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysid._core.records import Record, fill_gaps
from sysid._core.typing import Array
from sysid.models._base.composite import Composite
from sysid.models._base.structure import Structure, lane
from sysid.models._model import Model
from sysid.models._observer.filter import KalmanFilter

# The variance of the first state, as a multiple of that of a measurement.
_FIRST_VARIANCE = 1e4


class Filters(NamedTuple):
    """Filters that run side by side, as lanes."""

    structure: Structure
    #: (parameters, lanes)
    theta: Array
    #: The variance of the noise on each output.
    noise: Array
    #: How far each hidden state must move to show in the outputs as much as that noise.
    sizes: Array
    #: For each lane, the variance of the process noise, in units of ``sizes`` squared.
    ratios: Array

    def run(self, record: Record, pushes: Array | None = None) -> tuple[Array, Array]:
        """Return the one-step errors (T, outputs, lanes) and the states (T, states, lanes).

        ``pushes`` (T, hidden states) is added to the hidden states after each sample.
        """
        (u, y), squares = record, np.diag(self.sizes**2)
        first = self.structure.level(u[0], fill_gaps(y)[0], self.theta[:, 0])
        shocks = self.ratios[:, None, None] * squares
        running = KalmanFilter.plain(self.structure, self.theta, first, shocks, self.noise)
        running.belief.covariances[:] = _FIRST_VARIANCE * squares
        errors, states = np.empty((*y.shape, len(shocks))), np.empty((len(u), *running.state.shape))
        for k in range(len(u)):
            states[k], response = running.state, running.advance(u[k].copy())
            errors[k] = lane(y[k]) - response[0]
            running.correct(response, y[k : k + 1].copy())
            if pushes is not None:
                running.state[running.places] += lane(pushes[k])
        return np.where(~np.isnan(y[..., None]) & ~np.isfinite(errors), np.inf, errors), states


@dataclass(frozen=True, eq=False)
class Leaky(Composite):
    """A structure whose lasting modes decay towards ``center``, which makes them stable.

    The last parameter is the share that decays in each sample.
    """

    inner: Structure
    #: Projects the hidden states on the lasting modes.
    projector: Array
    center: Array

    @property
    def parts(self) -> tuple[Structure, ...]:  # type: ignore[override]
        return (self.inner,)

    @property
    def n_outputs(self) -> int:
        return self.inner.n_outputs

    def run(self, u: Array, theta: Array, state: Array) -> Array:
        (_,), hidden = u, self.inner.hidden  # a filter takes one sample at a time
        leak = theta[-1] * (self.projector @ (state[hidden] - lane(self.center)))
        y = self.inner.run(u, theta[:-1], state)
        state[hidden] -= leak
        return y

    def level(self, u0: Array, y0: Array, theta: Array) -> Array:
        return self.inner.level(u0, y0, theta[:-1])


def moves_of_modes(model: Model, u: Array, states: Array, level: Array, projector: Array) -> Array:
    """Return how far each sample moves the modes (T, hidden states), from the states (T, s)."""
    structure, thetas = model.structure, lane(model.theta).repeat(len(u), axis=1)
    before, after = states.T.copy(), states.T.copy()
    structure.run(u.T.copy()[None], thetas, after)
    for state in (
        (before, after) if structure.max_lag else ()
    ):  # what the delay lines hold counts too
        structure.run(np.tile(lane(level), (structure.max_lag, 1, 1)), thetas, state)
    return np.asarray(projector @ (after - before)[structure.hidden]).T
