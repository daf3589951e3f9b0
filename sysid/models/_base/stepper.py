"""A simulation that takes one sample at a time."""

from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.pickling import stored
from sysid._core.typing import Array
from sysid.models._base.composite import spans
from sysid.models._base.model import BaseModel
from sysid.models._base.noise import NoiseFilter
from sysid.models._base.simulation import (
    EXTRAPOLATION_MARGIN,
    InitialState,
    as_given,
    checked_outputs,
    checked_sample,
    cut_at_divergence,
    divergence_limit,
    first_outputs,
    first_state,
    mean_of,
    members_of,
    started_run,
    warn_of_extrapolation,
)
from sysid.models._base.structure import lane


@stored
class Stepper:
    """A running simulation, as `Model.stepper` returns it."""

    #: The first measured outputs (n, q), and the inputs that have come with them.
    _y_init: Array | None = None
    _u_init: tuple[Array, ...] = ()
    #: The noise filter after those outputs, for the model or for each member of an ensemble.
    _noise: tuple[NoiseFilter | None, ...] = ()

    def __init__(
        self, model: BaseModel, initial_state: InitialState = None, y_init: ArrayLike | None = None
    ) -> None:
        if y_init is not None and np.size(y_init):
            first_outputs(model, y_init, initial_state, len(np.atleast_1d(y_init)))  # checks them
            self._y_init = checked_outputs(model, y_init, "y_init").copy()
        if not (initial_state is None or np.array_equal(initial_state, "steady")):
            initial_state = first_state(model, np.empty(0), initial_state)  # needs no input
        self._model, self._initial_state = model, initial_state
        self._limit = divergence_limit(model)
        self.reset()

    def __copy__(self) -> "Stepper":
        other = object.__new__(Stepper)
        vars(other).update(vars(self), _state=self._state.copy(), _noise=deepcopy(self._noise))
        return other

    @property
    def state(self) -> Array | None:
        """The state for the next sample, as ``initial_state`` takes it.

        It is None while it depends on samples that have not come yet.
        """
        if self._count >= max(len(self._y_init) if self._y_init is not None else 0, 1):
            return self._state[:, 0].copy()
        policy = (
            self._model.context.initial_state
            if self._initial_state is None
            else self._initial_state
        )
        if self._y_init is not None or np.array_equal(policy, "steady"):
            return None
        return first_state(self._model, np.empty(0), self._initial_state)

    def reset(self) -> None:
        """Go back to before the first sample."""
        self._state, self._count, self._diverged = np.empty((0, 1)), 0, False
        self._range, self._u_init, self._noise = None, (), ()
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
        return as_given(model, y, u_k)

    def in_range(self, u_k: ArrayLike | None = None) -> bool:
        """Tell whether the input of one sample lies in the range on which the model was fitted.

        A model that was not fitted has no such range, so the answer is then True.
        """
        u, training = checked_sample(self._model, u_k, "u_k"), self._model.context.training
        return training is None or not training.excess(u[None]).any()

    def _advance(self, u: Array) -> Array:
        model, count = self._model, self._count
        self._count += 1
        with np.errstate(all="ignore"):
            if self._y_init is not None and count < len(self._y_init):
                self._take_first(u, self._y_init)
                return np.array(self._y_init[count])
            if not count:
                self._state = lane(first_state(model, u, self._initial_state))
            y = self._with_noise(u) if any(self._noise) else _stepped(model, u, self._state)
        if not (np.abs(y) <= self._limit).all():
            self._diverged = True
            cut_at_divergence(model, y[None], self._count - 1)
        return y

    def _take_first(self, u: Array, y_init: Array) -> None:
        """Store an input that belongs to ``y_init``. After the last, fit the state to them."""
        self._u_init += (u,)
        if len(self._u_init) == len(y_init):
            inputs = np.array(self._u_init)
            runs = [
                started_run(
                    member, member.structure, member.scaling.inputs(inputs), inputs[0], y_init, None
                )
                for member in members_of(self._model) or [self._model]
            ]
            self._state = lane(np.concatenate([run.state for run in runs]))
            self._noise = tuple(run.noise for run in runs)

    def _with_noise(self, u: Array) -> Array:
        model, runs = self._model, []
        members = members_of(model) or [model]
        places = spans(part.structure.n_states for part in members)
        for member, place, noise in zip(members, places, self._noise, strict=True):
            expected = 0.0 if noise is None else noise.expected(1)[0] * member.scaling.y_scale
            runs.append(_stepped(member, u, self._state[place]) + expected)
        return mean_of(model, np.array(runs))


def _stepped(model: BaseModel, u: Array, state: Array) -> Array:
    inputs, scaling = model.scaling.inputs(u)[None, :, None], model.scaling
    return scaling.restore(model.structure.run(inputs, lane(model.theta), state)[0, :, 0])
