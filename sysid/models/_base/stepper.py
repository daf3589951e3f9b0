"""A simulation that takes one sample at a time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.pickling import stored
from sysid._core.typing import Array
from sysid.models._base.model import BaseModel
from sysid.models._base.simulation import (
    EXTRAPOLATION_MARGIN,
    InitialState,
    checked_sample,
    cut_at_divergence,
    divergence_limit,
    first_state,
    warn_of_extrapolation,
)
from sysid.models._base.structure import lane


@stored
class Stepper:
    """A running simulation, as `Model.stepper` returns it."""

    def __init__(self, model: BaseModel, initial_state: InitialState = None) -> None:
        if not (initial_state is None or np.array_equal(initial_state, "steady")):
            initial_state = first_state(model, np.empty(0), initial_state)  # needs no input
        self._model, self._initial_state = model, initial_state
        self.theta, self._limit = lane(model.theta), divergence_limit(model)
        self.reset()

    def reset(self) -> None:
        """Go back to before the first sample."""
        self._state, self._count, self._diverged = np.empty((0, 1)), 0, False
        self._range = None
        if training := self._model.context.training:
            span = training.u_max - training.u_min
            margin = EXTRAPOLATION_MARGIN * np.where(span > 0, span, 1.0)
            self._range = training.u_min - margin, training.u_max + margin

    def step(self, u_k: ArrayLike | None = None) -> Any:
        """Take the input of one sample and return its output.

        Both are numbers for a single channel and vectors for several. The output is NaN from
        where the simulation diverges. A refused input leaves the state as it was.
        """
        model, u = self._model, checked_sample(self._model, u_k, "u_k")
        if self._range and ((u < self._range[0]) | (u > self._range[1])).any():
            self._range = None  # one warning is enough
            warn_of_extrapolation(model, u[None])
        y = np.full(len(self._limit), np.nan) if self._diverged else self._advance(u)
        return float(y[0]) if model.context.flat else y

    def in_range(self, u_k: ArrayLike | None = None) -> bool:
        """Tell whether the input of one sample lies in the range on which the model was fitted.

        A model that was not fitted has no such range, so the answer is then True.
        """
        u, training = checked_sample(self._model, u_k, "u_k"), self._model.context.training
        return training is None or not training.excess(u[None]).any()

    def _advance(self, u: Array) -> Array:
        model, scaling = self._model, self._model.scaling
        with np.errstate(all="ignore"):
            if not self._count:
                self._state = lane(first_state(model, u, self._initial_state))
            inner = model.structure.run(scaling.inputs(u)[None, :, None], self.theta, self._state)
            y = scaling.restore(inner[0, :, 0])
        self._count += 1
        if not (np.abs(y) <= self._limit).all():
            self._diverged = True
            cut_at_divergence(model, y[None], self._count - 1)
        return y
