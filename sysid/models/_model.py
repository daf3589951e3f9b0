"""What users do with a model of any family: simulate, predict, export and store it."""

import os
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.arguments import whole
from sysid._core.typing import Array
from sysid.models._base.model import BaseModel
from sysid.models._base.simulation import (
    InitialState,
    checked_inputs,
    checked_outputs,
    checked_sample,
    free_run,
    run_ahead,
)
from sysid.models._base.stepper import Stepper
from sysid.models._export import c_source, control, file, modes
from sysid.models._export.control import OperatingPoint
from sysid.models._export.file import Equations

if TYPE_CHECKING:
    import pandas as pd


class Model(BaseModel):
    """An immutable discrete-time model.

    Every model takes the keyword arguments ``dt`` (the sample time), ``input_names``,
    ``output_names``, ``units`` (signal name to text) and ``initial_state`` ("rest" or "steady":
    how a simulation starts unless told otherwise).
    """

    def simulate(
        self, u: ArrayLike, y_init: ArrayLike | None = None, initial_state: InitialState = None
    ) -> Array:
        """Simulate in free run.

        Parameters
        ----------
        u
            The input, (T,) or (T, inputs). For a model with no input, the number of samples.
        y_init
            The first n measured outputs, aligned with ``u[:n]``. A fitted model weighs them
            against what training showed of its states and its noise; any other fits its state.
        initial_state
            "rest" (every signal is zero before the first sample), "steady" (for ``u[0]``) or a
            state vector. By default, the model's own policy.

        Returns
        -------
        ndarray
            The output, (T,) or (T, outputs). It is NaN from where the simulation diverges.
        """
        return self._shaped(free_run(self, checked_inputs(self, u), y_init, initial_state))

    def predict_ahead(self, u: ArrayLike | None, y: ArrayLike, steps: int = 1) -> Array:
        """Predict each output from the inputs and the outputs measured ``steps`` or more before.

        A model adds to its free run what past errors tell about the next, by its noise model.
        NARMAX runs its equation from the measured past instead, noise terms included, unless it
        was fitted with a ``disturbance`` model and has no such terms.
        """
        outputs = checked_outputs(self, y, "y")
        inputs = checked_inputs(self, len(outputs) if u is None and not self.input_names else u)
        if outputs.shape != (shape := (len(inputs), len(self.output_names))):
            raise ValueError(f"y must have the shape {shape}, not {np.shape(y)}.")
        return self._shaped(self._ahead(inputs, outputs, whole(steps, "steps", 1)))

    def _ahead(self, u: Array, y: Array, steps: int) -> Array:
        return run_ahead(self, u, y, steps)

    def stepper(self, initial_state: InitialState = None) -> Stepper:
        """Return an object whose ``step(u_k)`` gives ``y_k``. It starts as `simulate` does."""
        return Stepper(self, initial_state)

    def to_control(self, dt: float | None = None) -> Any:
        """Return a discrete-time system of python-control, whose zero state is rest.

        It is a ``StateSpace`` for an IIR without offset and otherwise a ``NonlinearIOSystem``.
        ``dt`` labels the sample time, by default with the model's own; nothing is resampled.
        """
        return control.to_control(self, dt)

    def operating_point(
        self, u0: ArrayLike | None = None, *, y0: ArrayLike | None = None
    ) -> OperatingPoint:
        """Return ``states``, ``inputs`` and ``outputs`` in steady state for the input ``u0``.

        It is the point of `linearize`, which explains ``y0``. The states are those of
        `to_control`, and python-control takes the result as an operating point of that system.
        """
        return control.operating_point(self, checked_sample(self, u0, "u0"), y0)

    def linearize(
        self,
        u0: ArrayLike,
        dt: float | None = None,
        *,
        y0: ArrayLike | None = None,
        continuous: bool = False,
    ) -> Any:
        """Return the ``StateSpace`` for small deviations from a steady state, stable or not.

        Parameters
        ----------
        u0
            The constant input.
        dt
            As in `to_control`.
        y0
            Chooses the steady state whose output is nearest. For an integrator it is the level,
            also where that level ramps at ``u0``.
        continuous
            Whether to return the continuous-time system that gives the discrete one when it is
            sampled with its input held. A dead time becomes a Pade approximation of order 4.

        Raises
        ------
        ValueError
            If there is neither a steady state nor an integrator. With ``continuous``, also if the
            sample time is unknown or a pole is real and negative.
        """
        return control.linearize(self, checked_sample(self, u0, "u0"), dt, y0, continuous)

    def modes(self, u0: ArrayLike | None = None) -> "pd.DataFrame":
        """Return one row per pole of the linearisation, from the lowest frequency up.

        Delay lines have no row. A resonance has two, one for each pole of its pair.

        Parameters
        ----------
        u0
            The constant input; by default, the middle of the training range, or else zero.

        Returns
        -------
        DataFrame
            ``pole`` is the discrete pole. ``time_constant`` is in the units of ``dt``, or in
            samples: negative for a mode that grows, and infinite for one that never fades.
            ``frequency`` is the natural frequency, in cycles per that unit. ``damping`` is the
            damping ratio: 1 for a plain lag, and NaN for an integrator.
        """
        u0 = modes.usual_input(self) if u0 is None else u0
        return modes.modes(self, checked_sample(self, u0, "u0"))

    def to_c(self, name: str = "model") -> str:
        """Return a C99 file with ``<name>_state``, ``<name>_init`` and ``<name>_step``."""
        return c_source.to_c(self, name)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which ``sysid.load`` reads. A failure spares an older file."""
        file.save(self, path)

    def _shaped(self, y: Array) -> Array:
        return y[:, 0] if self.context.flat else y


def load(path: str | os.PathLike[str], *, equations: Equations = None) -> Model:
    """Read a model that `Model.save` wrote. Loading runs no code from the file.

    Parameters
    ----------
    path
        The JSON file.
    equations
        For a grey-box model, its functions ``(update, output)``. Other families need none.

    Raises
    ------
    ValueError
        If the file is damaged, too large, or of a newer version of the format.
    """
    return cast(Model, file.read_file(path, equations))
