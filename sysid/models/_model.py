"""What all models share: a structure, its parameter values, coordinates and labels."""

import os
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.records import Names, as_columns, check_names
from sysid._core.typing import Array
from sysid._core.warnings import warn
from sysid.exceptions import DivergenceWarning, ExtrapolationWarning
from sysid.models._base.context import Context, ModelOptions, Scaling, default_names
from sysid.models._base.startup import simulate_from_outputs
from sysid.models._base.structure import Structure
from sysid.models._blocks.static import frozen

if TYPE_CHECKING:  # the exporters know every family, so methods import them when called
    from sysid.models._base.stepper import Stepper
    from sysid.models._export.control import OperatingPoint

InitialState = Literal["rest", "steady"] | ArrayLike | None

#: An input may leave the training range by this share of it before a warning.
EXTRAPOLATION_MARGIN = 0.2
#: A steady state this many standard deviations from the training mean is an integrator's.
REMOTE_STEADY_STATE = 100.0
# An output has diverged at this many standard deviations, or, with no data to go by, at this size.
_DIVERGED_FITTED, _DIVERGED = 1e8, 1e100


class Model(ABC):
    """An immutable discrete-time model.

    Every model takes the keyword arguments ``dt`` (the sample time), ``input_names``,
    ``output_names``, ``units`` (signal name to text) and ``initial_state`` ("rest" or "steady":
    how a simulation starts unless told otherwise).
    """

    structure: Structure
    theta: Array
    scaling: Scaling
    context: Context

    def _initialize(self, structure: Structure, theta: ArrayLike, options: ModelOptions) -> None:
        sizes = structure.n_inputs, structure.n_outputs
        self.structure, self.theta = structure, frozen(theta, "The parameters")
        self.scaling, self.context = Scaling.identity(*sizes), Context.build(*sizes, options)

    @classmethod
    def _assemble(
        cls, structure: Structure, theta: Array, scaling: Scaling, context: Context
    ) -> Self:
        """Build a model from its inner parts, as estimators and files hold them."""
        model = cls.__new__(cls)
        model.structure, model.theta = structure, frozen(theta, "The parameters")
        model.scaling, model.context = scaling, context
        return model

    def _with(self, theta: Array | None = None, **context: Any) -> Self:
        theta = self.theta if theta is None else theta
        changed = replace(self.context, **context) if context else self.context
        return self._assemble(self.structure, theta, self.scaling, changed)

    @abstractmethod
    def _in_user_units(self, expand: bool = False) -> Self:
        """Return the same model with ``theta`` as users read it.

        It stays centred where expanding would lose accuracy, unless ``expand`` is set.
        """

    @abstractmethod
    def _names(self) -> list[str | None]:
        """Name each entry of ``theta``; None marks one that users do not see."""

    @abstractmethod
    def equation(self) -> str:
        """Return the model's equations as text, in the user's units."""

    def _canonical(self, name: str) -> str:
        """Return the name in `parameters` for a user's spelling of it."""
        return name.strip()

    @cached_property
    def _readable(self) -> Self:
        return self if self.scaling.is_identity else self._in_user_units()

    @property
    def parameters(self) -> dict[str, float]:
        """The parameter values by name, in the user's units."""
        named = zip(self._readable._names(), self._readable.theta.tolist(), strict=True)
        return {name: value for name, value in named if name is not None}

    @property
    def dt(self) -> float | None:
        """The sample time, if it is known."""
        return self.context.dt

    @property
    def input_names(self) -> Names:
        """The names of the inputs, in the order of their columns."""
        return self.context.input_names

    @property
    def output_names(self) -> Names:
        """The names of the outputs, in the order of their columns."""
        return self.context.output_names

    @property
    def units(self) -> MappingProxyType[str, str]:
        """The unit of each signal that has one."""
        return MappingProxyType(self.context.units)

    def __repr__(self) -> str:
        signals = f"{', '.join(self.input_names) or 'no input'} -> {', '.join(self.output_names)}"
        return f"<{type(self).__name__} {signals}, {len(self.parameters)} parameters>"

    def __str__(self) -> str:
        return self.equation()

    def simulate(
        self, u: ArrayLike, y_init: ArrayLike | None = None, initial_state: InitialState = None
    ) -> Array:
        """Simulate in free run.

        Parameters
        ----------
        u
            The input, (T,) or (T, inputs). For a model with no input, the number of samples.
        y_init
            The first n measured outputs, aligned with ``u[:n]``. The state is fitted to them.
        initial_state
            "rest" (every signal is zero before the first sample), "steady" (for ``u[0]``) or a
            state vector. By default, the model's own policy.

        Returns
        -------
        ndarray
            The output, (T,) or (T, outputs). It is NaN from where the simulation diverges.
        """
        return self._shaped(self._simulate(self._inputs(u), y_init, initial_state))

    def stepper(self, initial_state: InitialState = None) -> "Stepper":
        """Return an object whose ``step(u_k)`` gives ``y_k``. It starts as `simulate` does."""
        from sysid.models._base.stepper import Stepper

        return Stepper(self, initial_state)

    def to_control(self, dt: float | None = None) -> Any:
        """Return a discrete-time system of python-control, whose zero state is rest.

        It is a ``StateSpace`` for an IIR without offset and otherwise a ``NonlinearIOSystem``.
        ``dt`` labels the sample time, by default with the model's own; nothing is resampled.
        """
        from sysid.models._export.control import to_control

        return to_control(self, dt)

    def operating_point(self, u0: ArrayLike | None = None) -> "OperatingPoint":
        """Return ``states``, ``inputs`` and ``outputs`` in steady state for the input ``u0``.

        The states are those of `to_control`. With no steady state, it raises a ``ValueError``.
        """
        from sysid.models._export.control import operating_point

        return operating_point(self, self._sample(u0, "u0"))

    def linearize(self, u0: ArrayLike, dt: float | None = None) -> Any:
        """Return the ``StateSpace`` for small deviations from the steady state for ``u0``.

        ``dt`` is as in `to_control`. With no steady state, it raises a ``ValueError``.
        """
        from sysid.models._export.control import linearize

        return linearize(self, self._sample(u0, "u0"), dt)

    def to_c(self, name: str = "model") -> str:
        """Return a C99 file with ``<name>_state``, ``<name>_init`` and ``<name>_step``."""
        from sysid.models._export.c_source import to_c

        return to_c(self, name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which ``sysid.load`` reads. A failure spares an older file."""
        from sysid.models._export.file import save

        save(self, path)

    def _sample(self, u: Any, name: str) -> Array:
        """Return a user's input for one sample as checked (m,) floats."""
        width, values = len(self.input_names), frozen(() if u is None else u, name).ravel()
        if len(values) != width:
            raise ValueError(f"{name} must hold {width} number(s), one an input, not {u!r}.")
        if width > 1 and hasattr(u, "iloc") and self.input_names != default_names("u", width):
            labels = tuple(getattr(u, "columns", u.index))
            check_names(labels if isinstance(labels[0], str) else None, self.input_names, name)
        return values.copy()

    def _simulate(self, u: Array, y_init: ArrayLike | None, initial_state: InitialState) -> Array:
        """Map checked inputs (T, m) to outputs (T, q), both in the user's units."""
        self._warn_of_extrapolation(u)
        return self._respond(self.structure, self.scaling.inputs(u), u[0], y_init, initial_state)

    def _respond(
        self,
        structure: Structure,
        inputs: Array,
        u0: Array,
        y_init: Any,
        initial_state: InitialState,
    ) -> Array:
        """Run a structure that has this model's states, on inputs in the model's coordinates."""
        with np.errstate(all="ignore"):
            y_first = self._first_outputs(y_init, initial_state, len(inputs))
            if y_first is None:
                y = structure.simulate(inputs, self.theta, self._first_state(u0, initial_state))
            else:
                y = simulate_from_outputs(structure, self.theta, inputs, y_first)
            return self._cut_at_divergence(self.scaling.restore(y))

    def _shaped(self, y: Array) -> Array:
        return y[:, 0] if self.context.flat else y

    def _inputs(self, u: Any) -> Array:
        """Return a user's input as checked (T, m) floats."""
        width = len(self.input_names)
        if not width and (u is None or isinstance(u, int | np.integer)):
            if u is None or u < 1:
                raise ValueError("This model has no input: pass the number of samples as u.")
            return np.empty((u, 0))
        columns = as_columns(u, "u")
        if self.input_names != default_names("u", width):
            check_names(columns.names, self.input_names, "u")
        if columns.values.shape[1] != width:
            raise ValueError(
                f"u has {columns.values.shape[1]} column(s), but the model has {width} input(s)."
            )
        return columns.values

    def _first_outputs(self, y_init: Any, initial_state: InitialState, length: int) -> Array | None:
        """Return ``y_init`` in the model's coordinates, or None if it says nothing on the state."""
        if y_init is None or np.size(y_init) == 0:
            return None
        if initial_state is not None:
            raise ValueError("Pass y_init or initial_state, not both.")
        columns, width = as_columns(y_init, "y_init", gaps=True), len(self.output_names)
        if self.output_names != default_names("y", width):
            check_names(columns.names, self.output_names, "y_init")
        y = columns.values
        if y.shape[1] != width or len(y) > length:
            raise ValueError(
                f"y_init must hold the first samples of {width} output(s), at most as many as u "
                f"({length}), but its shape is {np.shape(y_init)}."
            )
        informative = len(self.structure.hidden) and not np.isnan(y).all()
        return self.scaling.outputs(y) if informative else None

    def _first_state(self, u0: Array, initial_state: InitialState = None) -> Array:
        """Return the state before the first sample, whose input is ``u0``."""
        policy = self.context.initial_state if initial_state is None else initial_state
        if not isinstance(policy, str):
            state, n = np.array(frozen(policy, "initial_state")), self.structure.n_states
            if state.shape != (n,):
                raise ValueError(f"initial_state needs {n} values, not the shape {state.shape}.")
            return state
        if policy == "rest":
            return self._rest_state()
        if policy != "steady":
            raise ValueError(f"initial_state must be 'rest', 'steady' or a state, not {policy!r}.")
        steady = self._steady_state(u0)
        if steady is not None:
            return steady
        warn(
            "The model has no steady state for the first input, so it starts at the mean of its "
            "training output. Pass the first measured outputs as y_init.",
            DivergenceWarning,
        )
        return self.structure.level(self.scaling.inputs(u0), self._mean_output(), self.theta)

    def _rest_state(self) -> Array:
        zeros = self.scaling.inputs(np.zeros(1)), self.scaling.outputs(np.zeros(1))
        return self.structure.rest(*zeros, self.theta)

    def _mean_output(self) -> Array:
        training = self.context.training
        return self.scaling.outputs(np.zeros(1) if training is None else training.y_mean)

    def _steady_state(self, u0: Array) -> Array | None:
        structure, training, level = (
            self.structure,
            self.context.training,
            self.scaling.inputs(u0),
        )
        with np.errstate(all="ignore"):
            state = structure.settle(level, self._mean_output(), self.theta)
        if state is None or training is None or training.excess(u0[None]).any():
            return state
        y0 = self.scaling.restore(structure.simulate(level[None], self.theta, state.copy())[0])
        remote = np.abs(y0 - training.y_mean) > REMOTE_STEADY_STATE * training.y_std
        return None if remote.any() else state

    def _warn_of_extrapolation(self, u: Array) -> None:
        if (training := self.context.training) is None:
            return
        for i in np.flatnonzero(training.excess(u) > EXTRAPOLATION_MARGIN):
            warn(
                f"The input {self.input_names[i]} spans {u[:, i].min():g} to {u[:, i].max():g}, "
                f"but the model was fitted on {training.u_min[i]:g} to {training.u_max[i]:g}. "
                "Fit on data that covers this range before you trust the result.",
                ExtrapolationWarning,
            )

    def _divergence_limit(self) -> Array:
        """Return the size, for each output, past which a simulation has diverged."""
        if (training := self.context.training) is None:
            return np.full(len(self.output_names), _DIVERGED)
        return np.abs(training.y_mean) + _DIVERGED_FITTED * training.y_std

    def _cut_at_divergence(self, y: Array, first_sample: int = 0) -> Array:
        sound = np.abs(y) <= self._divergence_limit()
        if not sound.all():
            first = int(sound.all(axis=1).argmin())
            y[first:] = np.nan
            warn(
                f"The simulation diverged at sample {first_sample + first} and is NaN from there "
                "on. Keep the input inside the training range, or fit a simpler model.",
                DivergenceWarning,
            )
        return y
