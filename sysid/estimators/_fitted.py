"""The scikit-learn face of an estimator: reading data, and what it can do once fitted."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import metadata_routing
from sklearn.utils.validation import check_is_fitted

from sysid._core.arguments import one_of, whole
from sysid._core.metrics import r_squared, startup_length
from sysid._core.records import (
    Experiments,
    Names,
    Record,
    as_columns,
    check_names,
    gather,
    is_record_list,
    split_at_input_gaps,
)
from sysid._core.typing import Array
from sysid._engine.data.checks import require_measurements, require_moving_inputs
from sysid._engine.data.task import Task
from sysid._engine.fitting.refine import Fit
from sysid._engine.inference.prediction import band_variances, predict_ahead
from sysid._engine.inference.summary import summarize
from sysid._engine.inference.uncertainty import Uncertainty
from sysid.models._base.context import Context, default_names
from sysid.models._base.text import unused_name
from sysid.models._model import Model

_ROUTING = {"u": metadata_routing.UNUSED, "groups": True}


class FittedModel(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Prediction and scoring with ``model_``."""

    initial_state: str
    dt: float | None
    model_: Model
    result_: OptimizeResult

    # `u` is the data, not metadata; `groups` is wanted whenever it is routed.
    __metadata_request__fit: ClassVar[dict[str, Any]] = _ROUTING
    __metadata_request__predict: ClassVar[dict[str, Any]] = _ROUTING
    __metadata_request__score: ClassVar[dict[str, Any]] = _ROUTING

    #: Whether ``u=None`` is allowed, for a plain time series.
    _takes_time_series: ClassVar[bool] = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _read(self, u: Any, y: Any, groups: Any) -> tuple[Experiments, Task]:
        """Check training data."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        data = gather(u, y, groups, input_gaps=True)
        context = self._context(u, y, data)
        records = list(split_at_input_gaps(data.records))
        if context.initial_state == "rest":
            records = require_unbroken_inputs(data.records)
        require_measurements(records, context.output_names)
        task = Task.standardized(records, context)
        if task.n_samples > task.n_outputs:
            require_moving_inputs(task)
        else:
            raise ValueError("There is only 1 sample; a dynamic model needs a record of many.")
        return data, task

    def _context(self, u: Any, y: Any, data: Experiments) -> Context:
        """Return the labels and the start-up policy of a model of the data."""
        policy = one_of(self.initial_state, "initial_state", ("estimate", "rest"))
        (_, m), (_, q) = (signal.shape for signal in data.records[0])
        if not q or (not m and not (u is None and self._takes_time_series)):
            raise ValueError(
                f"{'u' if q else 'y'} has 0 feature(s) (shape={(len(data.records[0].u), 0)}) while "
                "a minimum of 1 is required. For a time series, use NARMAXEstimator with u=None."
            )
        if q > max(len(data.records[0].y), 10):
            raise ValueError(
                f"y has {len(data.records[0].y)} sample(s) of {q} outputs. Time runs down the "
                "rows: transpose it, or pass several experiments as a list of arrays."
            )
        inputs, outputs = _distinct_names(data, m, q)
        return Context(
            inputs,
            outputs,
            self.dt,
            _units(u, inputs) | _units(y, outputs),
            "rest" if policy == "rest" else "steady",
            data.flat_output,
        )

    def _keep(
        self, model: Model, result: OptimizeResult, fits: list[Fit], data: Experiments
    ) -> None:
        self.model_, self.result_ = model, result
        self._uncertainty = Uncertainty.of(model, fits)
        self._keep_channels(model, data)

    def _keep_channels(self, model: Model, data: Experiments) -> None:
        self.n_features_in_ = len(model.input_names)
        self.__dict__.pop("feature_names_in_", None)
        if data.input_names is not None:
            self.feature_names_in_ = np.array(data.input_names, dtype=object)

    @property
    def standard_errors_(self) -> dict[str, float]:
        """The standard error of each parameter: infinite if undetermined, and 0 if fixed."""
        check_is_fitted(self, "model_")
        return dict(self._uncertainty.standard_errors)

    def summary(self, level: float = 0.95) -> str:
        """Return the equation, the parameters with their intervals, and the solver's outcome.

        The errors allow for coloured noise. They assume that the structure is right.
        """
        check_is_fitted(self, "model_")
        ratios = getattr(self, "error_reduction_ratios_", {})
        return summarize(self._uncertainty, self.result_, ratios, level)

    def _gather(self, u: Any, y: Any, groups: Any) -> Experiments:
        """Check data against what the fit saw."""
        check_is_fitted(self, "model_")
        data = gather(u, y, groups)
        self._require_channels(data, has_outputs=y is not None)
        return data

    def _require_channels(self, data: Experiments, has_outputs: bool) -> None:
        (_, m), (_, q) = (signal.shape for signal in data.records[0])
        fitted = getattr(self, "feature_names_in_", None)
        check_names(data.input_names, None if fitted is None else tuple(fitted), "u")
        if m != self.n_features_in_:
            raise ValueError(
                f"X has {m} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input: u needs one column an input."
            )
        outputs = self.model_.output_names
        if has_outputs and q != len(outputs):
            raise ValueError(f"y has {q} column(s), but the model has {len(outputs)} output(s).")
        if outputs != default_names("y", len(outputs)):
            check_names(data.output_names, outputs, "y")

    def _free_runs(self, u: Any, y_init: Any, groups: Any) -> tuple[Experiments, list[Array]]:
        check_is_fitted(self, "model_")
        if not self.n_features_in_ and not hasattr(u, "__len__"):
            u = self.model_._inputs(u)
        data = self._gather(u, None, groups)
        pairs = zip(data.records, _starts(y_init, len(data.records)), strict=True)
        return data, [self.model_._simulate(record.u, start, None) for record, start in pairs]

    def predict(self, u: Any, y_init: Any = None, groups: Any = None) -> Any:
        """Simulate in free run, for as long as ``u``.

        Parameters
        ----------
        u
            The input, laid out as for `fit`. For a time series, the number of samples.
        y_init
            The first n measured outputs, aligned with ``u[:n]``, to which the state is fitted;
            for several experiments, a list. Without it the model starts in steady state for
            ``u[0]``, or at rest if it was fitted so.
        groups
            A label a row, to mark several experiments.
        """
        data, runs = self._free_runs(u, y_init, groups)
        return data.restore(runs, self.model_.context.flat)

    def predict_interval(
        self, u: Any, y_init: Any = None, level: float = 0.95, groups: Any = None
    ) -> tuple[Any, Any]:
        """Return ``(lower, upper)``, between which a share ``level`` of measured outputs will lie.

        The band lies around `predict`, whose arguments it shares. It allows for the noise and
        for the errors of the parameters and of a state that is fitted to ``y_init``. It is
        infinite where the output depends on something that the training data did not determine.
        """
        data, runs = self._free_runs(u, y_init, groups)
        quantile, starts = self._uncertainty.quantile(level), _starts(y_init, len(runs))
        widths = [
            quantile * np.sqrt(band_variances(self._uncertainty, record.u, start))
            for record, start in zip(data.records, starts, strict=True)
        ]
        pairs, flat = list(zip(runs, widths, strict=True)), self.model_.context.flat
        lower, upper = ([run + sign * width for run, width in pairs] for sign in (-1, 1))
        return data.restore(lower, flat), data.restore(upper, flat)

    def predict_ahead(self, u: Any, y: Any, steps: int = 1, groups: Any = None) -> Any:
        """Predict each output from the inputs and the outputs measured ``steps`` or more before.

        This flatters a model: judge it by `predict` or `score`. NARMAX runs its equation from
        the measured past, noise terms included. The other families add to their free run what
        past errors tell about the next, by the noise model of the fit.
        """
        data, steps = self._gather(u, y, groups), whole(steps, "steps", 1)
        runs = [self._ahead(record, steps) for record in data.records]
        return data.restore(runs, self.model_.context.flat)

    def _ahead(self, record: Record, steps: int) -> Array:
        return predict_ahead(self._uncertainty, record, steps)

    def _scored_run(self, record: Record) -> tuple[Array, int]:
        """Return the free run from the state that the first samples give, and their number."""
        n = startup_length(len(record.u))
        return self.model_._simulate(record.u, record.y[:n], None), n

    def _judge(
        self,
        metric: Callable[[Array, Array, Array | None], float],
        u: Any,
        y: Any,
        sample_weight: Any,
        groups: Any,
    ) -> float:
        """Apply a metric to the measured and simulated samples after each start-up."""
        if y is None:
            raise ValueError("Scoring requires y to be passed, but the target y is None.")
        data = self._gather(u, y, groups)
        runs = [self._scored_run(record) for record in data.records]
        simulated = np.vstack([run for run, _ in runs])
        measured = np.vstack([record.y for record in data.records])
        scored = np.concatenate([np.arange(len(run)) >= n for run, n in runs])
        if np.isnan(measured[scored]).all(axis=0).any():
            raise ValueError("y has no measured sample to score after the start-up.")
        weights = None
        if sample_weight is not None:
            joined = np.concatenate(sample_weight) if data.listed else sample_weight
            weights = as_columns(joined, "sample_weight").values.ravel()
            if len(weights) != len(scored):
                raise ValueError(f"sample_weight has {len(weights)} values for {len(scored)} rows.")
            weights = weights[scored]
        return metric(measured[scored], simulated[scored], weights)

    def score(self, u: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Return R^2 of the free run, averaged over the outputs; minus infinity if it diverges.

        The first ``min(50, T // 5)`` samples of each experiment fit the state and are not scored,
        whatever the model, so that scores compare.
        """
        return self._judge(lambda *run: float(r_squared(*run).mean()), u, y, sample_weight, groups)


def _starts(y_init: Any, n_records: int) -> list[Any]:
    if y_init is None:
        return [None] * n_records
    starts = list(y_init) if is_record_list(y_init) else [y_init]
    if len(starts) != n_records:
        raise ValueError(f"y_init must be a list of {n_records} arrays, one an experiment.")
    return starts


def _distinct_names(data: Experiments, m: int, q: int) -> tuple[Names, Names]:
    """Name the signals. Outputs that are named like inputs count as unnamed; defaults give way."""
    given = (
        data.output_names
        if set(data.output_names or ()).isdisjoint(data.input_names or ())
        else None
    )
    inputs = data.input_names or tuple(unused_name(n, given or ()) for n in default_names("u", m))
    return inputs, given or tuple(unused_name(name, inputs) for name in default_names("y", q))


def require_unbroken_inputs(records: list[Record]) -> list[Record]:
    for u, _ in records:
        if np.isnan(u).any():
            raise ValueError(
                f"u contains NaN in row {int(np.isnan(u).any(axis=1).argmax())}. The plant is not "
                "at rest after a gap, so use initial_state='estimate'."
            )
    return records


def _units(signal: Any, names: tuple[str, ...] | None) -> dict[str, str]:
    """Return the units that `read_table` left on a frame."""
    units = getattr(signal[0] if is_record_list(signal) else signal, "attrs", {}).get("units")
    known = units if isinstance(units, dict) else {}
    return {name: str(known[name]) for name in names or () if known.get(name)}
