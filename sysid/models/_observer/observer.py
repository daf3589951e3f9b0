"""The observer that users get, and the predictions and forecasts that it makes."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from sysid._core.arguments import Auto, is_auto
from sysid._core.iq import is_pair
from sysid._core.pickling import stored
from sysid._core.records import frozen
from sysid._core.typing import Array
from sysid._core.warnings import warn
from sysid.exceptions import DivergenceWarning
from sysid.models._analysis.coordinates import Coordinates
from sysid.models._analysis.modes import usual_input
from sysid.models._base.averaged import Averaged, weighted
from sysid.models._base.composite import spans
from sysid.models._base.model import BaseModel
from sysid.models._base.simulation import (
    as_given,
    checked_covariance,
    checked_outputs,
    checked_record,
    checked_sample,
    mean_of,
    members_of,
    sample_pair,
    warn_of_extrapolation,
)
from sysid.models._observer.tracker import Tracker, predicted_ahead
from sysid.models._observer.tuning import FEW_STATES, Tuning


@stored
class Observer:
    """A running estimate of a plant's state, as `Model.observer` returns it.

    ``copy.copy`` gives an independent observer.
    """

    def __init__(
        self, model: BaseModel, process_noise: ArrayLike | Auto, measurement_noise: ArrayLike | Auto
    ) -> None:
        self._model, self._members = model, list(members_of(model) or [model])
        n, q = model.structure.n_states, len(model.output_names)
        process = _covariance(process_noise, "process_noise", n, "state")
        measurement = _covariance(measurement_noise, "measurement_noise", q, "output")
        if measurement is not None and not measurement.diagonal().all():
            raise ValueError("measurement_noise must be above zero for every output.")
        places = spans(member.structure.n_states for member in self._members)
        self._tunings = []
        for member, place in zip(self._members, places, strict=True):
            units = np.outer(member.scaling.y_scale, member.scaling.y_scale)
            tuning = _tuning(model)._replace(
                process_noise=None if process is None else process[place, place],
                measurement_noise=None if measurement is None else measurement / units,
            )
            self._tunings.append(tuning)
        self._coordinates = Coordinates(model)
        self.reset()

    def reset(self) -> None:
        """Forget all samples."""
        self._trackers: list[Tracker] = []

    def __copy__(self) -> "Observer":
        other = object.__new__(Observer)
        vars(other).update(vars(self), _trackers=[tracker.copy() for tracker in self._trackers])
        return other

    def step(self, u: ArrayLike | None, y: ArrayLike | None) -> Any:
        """Take the inputs and the measured outputs of one sample, and return the estimated outputs.

        All are numbers for a single channel, and vectors for several. An output that was not
        measured is NaN, and None stands for all of them. A refused sample changes nothing.
        """
        model = self._model
        inputs, outputs = checked_sample(model, u, "u"), _checked_measurement(model, y)
        with np.errstate(all="ignore"):
            self._trackers, runs = self._trackers or self._begun(inputs, outputs), []
            for tracker in self._trackers:
                scaling, q = tracker.model.scaling, len(outputs)
                row = tracker.step(scaling.inputs(inputs), scaling.outputs(outputs))
                runs.append(scaling.restore(row[:, 2 * q : 3 * q]))
            estimated = _mean(model, runs)[0]
        return as_given(model, estimated, u)

    def run(self, u: ArrayLike | None, y: ArrayLike) -> Array:
        """Take a record as `step` would, row by row, and return the estimated outputs."""
        model, (inputs, outputs) = self._model, checked_record(self._model, u, y)
        warn_of_extrapolation(model, inputs)
        with np.errstate(all="ignore"):
            self._trackers, runs = self._trackers or self._begun(inputs[0], outputs[0]), []
            for tracker in self._trackers:
                scaling = tracker.model.scaling
                track, _ = tracker.run(scaling.inputs(inputs), scaling.outputs(outputs))
                runs.append(scaling.restore(track.estimated))
            estimated = _mean(model, runs)
        if model.is_baseband and not is_pair(u):
            return np.asarray(estimated @ [1, 1j])
        return estimated[:, 0] if model.context.flat else estimated

    @property
    def state(self) -> Array:
        """The state for the next sample: that of `Model.to_casadi`, and then the disturbances."""
        filters = [tracker.filter for tracker in self._present]
        plant = self._coordinates.outer(np.concatenate([kalman.state[:, 0] for kalman in filters]))
        return np.concatenate([plant, *(kalman.belief.disturbances[0] for kalman in filters)])

    @property
    def covariance(self) -> Array:
        """The covariance of the error of `state`. An ensemble's members count as independent."""
        filters = [tracker.filter for tracker in self._present]
        plants = spans(len(kalman.state) for kalman in filters)
        extras = spans(
            [self._coordinates.n_states, *(kalman.n_disturbances for kalman in filters)]
        )[1:]
        layout = zip(filters, plants, extras, strict=True)
        places = np.concatenate(
            [np.r_[extra, at.start + kalman.places] for kalman, at, extra in layout]
        )
        covariance = np.zeros((extras[-1].stop, extras[-1].stop))
        covariance[np.ix_(places, places)] = block_diag(
            *(kalman.covariance() for kalman in filters)
        )
        return covariance

    @property
    def state_offset(self) -> Array:
        """What the disturbances add to ``x_next`` of `Model.to_casadi`, at the last input.

        It is zero for a stable black box.
        """
        with np.errstate(all="ignore"):
            offsets = np.concatenate([tracker.offsets()[0] for tracker in self._present])
        return np.pad(offsets, (0, self._coordinates.n_states - len(offsets)))

    @property
    def output_offset(self) -> Array:
        """What the disturbances add to ``y`` of `Model.to_casadi`, at the last input."""
        with np.errstate(all="ignore"):
            offsets = [
                tracker.offsets()[1] * tracker.model.scaling.y_scale for tracker in self._present
            ]
        structure = self._model.structure
        return structure.weights @ offsets if isinstance(structure, Averaged) else offsets[0]

    @property
    def _present(self) -> list[Tracker]:
        """The current trackers. Before the first sample, new ones at the usual input stand in."""
        unknown = np.full(len(self._model.output_names), np.nan)
        with np.errstate(all="ignore"):
            return self._trackers or self._begun(usual_input(self._model), unknown)

    def _begun(self, u: Array, y: Array) -> list[Tracker]:
        pairs = zip(self._members, self._tunings, strict=True)
        return [
            Tracker(m, tuning, m.scaling.inputs(u), m.scaling.outputs(y)) for m, tuning in pairs
        ]


def run_ahead(model: BaseModel, u: Array, y: Array, steps: int) -> Array:
    """Predict each of the outputs (T, q) from those ``steps`` or more before it."""
    warn_of_extrapolation(model, u)
    tuning, members = _tuning(model)._replace(always_adapts=False), members_of(model) or [model]
    with np.errstate(all="ignore"):
        return _mean(model, [predicted_ahead(member, tuning, u, y, steps) for member in members])


def forecast(model: BaseModel, u: Array, y: Array) -> tuple[Array, Array]:
    """Return the forecast of the outputs after the measured ones, and its variance.

    The variance is that from the noise and from the uncertain state.
    """
    means, variances, tuning = [], [], _tuning(model)._replace(always_adapts=False)
    warn_of_extrapolation(model, u[len(y) :])
    with np.errstate(all="ignore"):
        for member in members_of(model) or [model]:
            inputs, outputs = member.scaling.inputs(u), member.scaling.outputs(y)
            first = outputs[0] if len(y) else np.full(y.shape[1], np.nan)
            tracker = Tracker(member, tuning, inputs[0], first)
            if len(y):
                tracker.run(inputs[: len(y)], outputs)
            track = tracker.forecast(inputs[len(y) :])
            means.append(member.scaling.restore(track.predicted))
            variances.append(track.variances * member.scaling.y_scale**2)
        return _mean(model, means), _mean_variance(model, means, variances)


def _tuning(model: BaseModel) -> Tuning:
    return Tuning(is_small=len(model.structure.hidden) <= FEW_STATES)


def _mean(model: BaseModel, runs: list[Array]) -> Array:
    mean = mean_of(model, np.array(runs))
    if not np.isfinite(mean).all():
        warn(
            "The model gives no number near some of these samples, so the result is NaN there. "
            "Keep the signals inside the range of the model.",
            DivergenceWarning,
        )
    return mean


def _mean_variance(model: BaseModel, runs: list[Array], variances: list[Array]) -> Array:
    """Return the forecast's variance. It is the mean over any members, as they share the noise."""
    if not isinstance(structure := model.structure, Averaged):
        return variances[0]
    return weighted(np.array(variances), structure.shares(model.scaling.outputs(np.array(runs))))


def _checked_measurement(model: BaseModel, y: Any) -> Array:
    q = len(model.output_names)
    if y is None:
        return np.full(q, np.nan)
    if hasattr(y := sample_pair(model, y), "iloc"):
        y = checked_outputs(model, y if y.ndim == 2 else y.to_frame().T, "y") if q > 1 else y
    values = np.array(y, float).ravel()
    if len(values) != q or any(map(math.isinf, values)):
        raise ValueError(f"y must hold {q} number(s) or NaN, one per output, not {y!r}.")
    return values


def _covariance(given: Any, name: str, n: int, what: str) -> Array | None:
    if is_auto(given):
        return None
    if isinstance(given, str) or (values := frozen(given, name)).shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"{name} must be 'auto', a variance, one variance for each of the {n} {what}(s), or "
            f"their covariance matrix; not {given!r}."
        )
    return checked_covariance(values if values.ndim == 2 else values * np.eye(n), name)
