"""What users do with a model of any family: simulate, predict, export and store it."""

import os
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, Literal, cast

from numpy.typing import ArrayLike

from sysid._core.arguments import Auto, one_of, whole
from sysid._core.iq import gather_pairs, with_late_outputs
from sysid._core.records import Experiments, gather
from sysid._core.typing import Array
from sysid._io.time.running import as_sampled_for_model, first_outputs_by_record, on_dates
from sysid.models._analysis import modes
from sysid.models._base.model import BaseModel
from sysid.models._base.simulation import (
    InitialState,
    checked_inputs,
    checked_record,
    checked_sample,
    free_run,
)
from sysid.models._base.stepper import Stepper
from sysid.models._export import control, display, file, fmu, graph
from sysid.models._export.c import single, source
from sysid.models._export.file import Equations
from sysid.models._observer.observer import Observer, run_ahead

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
            The input, (T,) or (T, inputs). For a model with no input, the number of samples. The
            index of a frame shows its gaps and its step, as it does to an estimator.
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

        Notes
        -----
        With ``y_init``, the first samples only fill the lags, and are returned as measured. Where
        there is no steady state, "steady" starts at the mean of the training output and warns.

        Some models know nothing of their states: those built by hand, fitted by ``partial_fit``,
        read from a file of version 1 or with over 64 hidden states, and NARMAX and unstable models
        that were fitted by the one-step error.
        """
        inputs = checked_inputs(self, u)
        if (data := self._on_grid(u, None)) is None:
            index = cast(Any, u).index if hasattr(u, "iloc") else None
            return self._shaped(free_run(self, inputs, on_dates(y_init, index), initial_state))
        # A record that begins after a long gap starts by the model's own policy.
        starts = zip_longest(data.records, first_outputs_by_record(y_init, data), [initial_state])
        runs = [free_run(self, record.u, *start) for record, *start in starts]
        return cast(Array, data.restore(runs, self.context.flat))

    def _on_grid(self, u: Any, y: Any) -> Experiments | None:
        """Return the records that a pandas index makes of the rows, if it shows any gap.

        A baseband model always gets records, with their outputs delayed by its ``lead``.
        """
        if self.is_baseband:
            data = as_sampled_for_model(gather_pairs(u, y), self.dt, is_in_seconds=False)
            return with_late_outputs(data, self.structure.lead, holds_input=True)
        if not (self.input_names and hasattr(u, "iloc")):
            return None
        data = as_sampled_for_model(gather(u, y), self.dt, is_in_seconds=False)
        return None if data.kept is None else data

    def predict_ahead(self, u: ArrayLike | None, y: ArrayLike, steps: int = 1) -> Array:
        """Predict each output from the inputs and the outputs measured ``steps`` or more before.

        These are the predictions of `observer`. A model with noise in its equations, such as a
        `StateSpace` with ``K`` or a NARMAX model that was fitted by the one-step error, runs these
        equations alone, and looks for no other disturbance.
        """
        inputs, outputs = checked_record(self, u, y)
        steps = whole(steps, "steps", 1)
        if (data := self._on_grid(u, outputs)) is None:
            return self._shaped(run_ahead(self, inputs, outputs, steps))
        runs = [run_ahead(self, *record, steps) for record in data.records]
        return cast(Array, data.restore(runs, self.context.flat))

    def observer(
        self, process_noise: ArrayLike | Auto = "auto", measurement_noise: ArrayLike | Auto = "auto"
    ) -> Observer:
        """Return an extended Kalman filter, whose ``step(u, y)`` gives the estimated outputs.

        Parameters
        ----------
        process_noise
            "auto" takes the noise that the fit has found, and learns from the measurements whether
            the outputs have an offset. For a grey box, an integrator or an unstable model, it also
            learns whether the inputs have a load and whether the states are disturbed.

            Otherwise it is the variance by which each state moves in a sample: one number, one for
            each state, or a covariance matrix. The filter then has no other disturbance.
        measurement_noise
            The variance of the outputs' noise, in the same forms. "auto" takes that of the fit,
            unless the model has none or the measurements are much noisier.

        Notes
        -----
        A time constant over 1,000 samples counts as an integrator, up to 32 hidden states. Loads
        on the inputs are tried up to 32 states, and a load on each state equation of a grey box up
        to 4. In a stable black box, the first 50 measurements correct the states. After that, only
        the offset and the noise are followed, unless the model has its noise in its equations.
        Each member of an ensemble has a filter of its own.
        """
        return Observer(self, process_noise, measurement_noise)

    def stepper(
        self, initial_state: InitialState = None, *, y_init: ArrayLike | None = None
    ) -> Stepper:
        """Return an object whose ``step(u_k)`` gives ``y_k``. It starts as `simulate` does.

        Both are numbers for one channel, and vectors for several. After divergence, ``y_k`` is NaN.
        Its ``in_range(u_k)`` tells whether an input lies in the training range. Its ``state`` is
        that for the next sample, and ``copy.copy`` gives an independent stepper.

        With n measured outputs as ``y_init``, the first n steps take their inputs and return these
        outputs. The later steps give what `simulate` gives, as far as the first state is settled.
        """
        return Stepper(self, initial_state, y_init)

    def to_control(self, dt: float | None = None) -> Any:
        """Return a discrete-time system of python-control, whose zero state is rest.

        It is a ``StateSpace`` for a linear model with no offset, or else a ``NonlinearIOSystem``.
        It neither warns of extrapolation nor turns to NaN when it diverges. A dot in a signal's
        name becomes ``_``, because python-control reserves the dot.

        A fitted model's `simulate` starts in steady state. For the same start, give the system the
        states of ``operating_point(u[0])``.

        ``dt`` only labels the sample time, by default with the model's own or else with True.
        Nothing is resampled, so a value that differs from the model's gets a warning.
        """
        return control.to_control(self, dt)

    def operating_point(self, u0: ArrayLike | None = None, *, y0: ArrayLike | None = None) -> Any:
        """Return the ``control.OperatingPoint`` of the steady state for the input ``u0``.

        It has ``states``, ``inputs`` and ``outputs``, and is the point of `linearize`, which
        explains ``y0``. The states are those of `to_control`, and not of `simulate` or `linearize`.
        So it can go into ``control.linearize(model.to_control(), point)``. Without ``y0``,
        there is a warning if an integrator's level ramps.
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

        Newton's method finds the steady state. The slopes are exact, except for a grey-box model,
        where they are central differences.

        Parameters
        ----------
        u0
            The constant input.
        dt
            As in `to_control`.
        y0
            Chooses the steady state whose output is nearest. For an integrator it is the level,
            also where that level ramps at ``u0``. By default, the steady state is the one at which
            the model settles, or else the one nearest to the training mean (0 without a fit). That
            mean is also an integrator's level, with a warning if the slopes depend on it.
        continuous
            Whether to return the continuous-time system that gives the discrete one when it is
            sampled with its input held. A dead time becomes a Pade approximation of order 4, whose
            phase is within 1 degree until the dead time has turned it by 230 degrees. Input lags
            that the poles do not account for, as in a Volterra model, get one approximation each.
            So may each sample of a dead time that is among the states of a `StateSpace`.

        Raises
        ------
        ValueError
            If there is neither a steady state nor an integrator. With ``continuous``, also if the
            sample time is unknown or a pole is real and negative.

        Notes
        -----
        A fitted integrator has a pole just off 1, and so a steady state far from its data. A pole
        within 0.05 of 1 therefore counts as an integrator if there is no steady state within 3
        standard deviations of the training output from ``y0``, or within 100 from the mean. Each
        output may have up to four integrators.
        """
        return control.linearize(self, checked_sample(self, u0, "u0"), dt, y0, continuous)

    def modes(self, u0: ArrayLike | None = None) -> "pd.DataFrame":
        """Return one row per pole of the linearisation, from the lowest frequency up.

        Delay lines have no row. A resonance has two, one for each pole of its pair. A negative
        pole has the Nyquist frequency. A process model gives its true frequencies, also above that.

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

    def to_c(
        self,
        name: str = "model",
        *,
        precision: Literal["double", "single"] = "double",
        u: ArrayLike | None = None,
    ) -> str:
        """Return a C99 file with ``<name>_state``, ``<name>_init`` and ``<name>_step``.

        ``<name>_in_range`` tells whether an input lies in the training range.

        The code allocates nothing, has no mutable global, and needs only ``math.h``. Names and
        units appear only in its opening comment. To compile the file separately, define
        ``<NAME>_DECLARATIONS_ONLY`` where you include it.

        A grey box raises a ``TypeError`` if its functions use more than arithmetic, ``if``,
        ``min``, ``max``, ``abs`` and the elementary functions of ``math`` and NumPy.

        Parameters
        ----------
        name
            The prefix of the C names.
        precision
            With "single", the code computes in ``float`` throughout, and its opening comment
            states the `single_precision_error`. There is a ``PrecisionWarning`` if that is above
            0.1% of an output's range, or cannot be measured. An integrator is off by 0.2% after
            800,000 samples, an output of 1,000,000 +- 1 by 1.6%, and a sixth-order filter that is
            sampled at 50 times its bandwidth by 22%.
        u
            The input on which to measure that error.
        """
        if one_of(precision, "precision", ("double", "single")) == "single":
            return single.to_single_c(self, name, self._records(u)).source
        if u is not None:
            raise ValueError("u serves only to measure the error of precision='single'.")
        return source.to_c(self, name)

    def to_casadi(self) -> Any:
        """Return a ``casadi.Function`` from ``(x, u)`` to ``(x_next, y)``, with exact derivatives.

        ``x`` is the state of `to_control`. ``operating_point(u0).states`` is such a state, and so
        are the first states of `observer`. The signals are in the user's units. The function takes
        numbers, ``SX`` and ``MX``. It needs the package casadi.

        A grey box has the conditions of `to_c`. With ``substeps="auto"``, the function holds as
        many steps as the fastest mode needs in the training range, or else at ``state_guess``.
        """
        return graph.to_casadi(self)

    def to_fmu(self, path: str | os.PathLike[str]) -> None:
        """Write an FMI 2.0 co-simulation unit, whose variables have the signals' names and units.

        It holds the code of `to_c`, and a binary for this computer. Without a C compiler it holds
        only the code, and there is a warning.

        The unit takes a sample of its inputs every ``dt`` seconds, or every second if there is no
        ``dt``, and holds its outputs in between. It starts as `simulate` does. If the outputs
        depend on the inputs of the same sample, set these first. A tool that reads the outputs
        before that gets those of the last sample.
        """
        fmu.to_fmu(self, path)

    def single_precision_error(self, u: ArrayLike | None = None) -> "pd.DataFrame":
        """Measure how far the code of ``to_c(precision="single")`` strays from `simulate`.

        The code is compiled and run in a temporary folder. The compiler is the first that works
        of the environment variable ``CC``, cc, gcc, clang and the Python package ziglang,
        which takes about a minute when it is first used.

        The result is a measurement and not a bound. Another input gives other rounding errors,
        and so do another ``math.h`` and a compiler that fuses multiplications with additions.

        Parameters
        ----------
        u
            The input, as for `simulate`. By default, random steps over the training range, or
            from -1 to 1 if the model was not fitted. They get longer until the model settles on
            each, up to 100,000 samples per step, or for a large model up to a few seconds of work.
            If the model diverges, only the samples before that count.

        Returns
        -------
        DataFrame
            One row per output. ``error`` is the largest difference, in the output's units; it is
            infinite if only the C code diverges. ``range`` is how far the model's output moved,
            and at least its standard deviation in training. ``share`` is their ratio.

        Raises
        ------
        RuntimeError
            If no compiler can build the code.
        """
        return single.errors(self, self._records(u))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which ``sysid.load`` reads. A failure keeps an older file.

        A model that `load` would refuse is refused here.
        """
        file.save(self, path)

    def __repr__(self) -> str:
        return display.label(self)

    def __str__(self) -> str:
        return self.equation()

    def _repr_html_(self) -> str:
        return display.card(self).html()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        """Give IPython's terminal the same facts as a notebook."""
        card = display.card(self)
        return {"text/plain": card.text(), "text/html": card.html()}

    def _records(self, u: ArrayLike | None) -> single.SampleInputs:
        return None if u is None else [checked_inputs(self, u)]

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

    Notes
    -----
    Besides the limits of each family, a file may hold at most:

    - 256 inputs and 256 outputs, with 1,000 characters in a name or unit;
    - 100,000 states, and filters of order 10,000;
    - 200,000 operators in all terms, and 500,000 products when centred terms are multiplied out;
    - 3,000,000 for the longest lag times the number of signals and operations;
    - 100 coefficients of a noise model or of a polynomial, and 64 rows of a state spread;
    - 1,000 knots in a curve, and 4,000 in all;
    - for a grey box, 1,000 parameters and 100,000 substeps.
    """
    return cast(Model, file.read_model_file(path, equations))
