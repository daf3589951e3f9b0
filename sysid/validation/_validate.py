"""Judging a fitted model on a record."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from sysid._core.arguments import whole
from sysid._core.metrics import fit_percent, r_squared, rmse, startup_length
from sysid._core.records import Names, Record
from sysid._core.threads import single_threaded
from sysid._core.typing import Array, Indices, Mask
from sysid._core.warnings import muted
from sysid._engine.fitting.losses import OUTLIER, robust_spread
from sysid._engine.inference.prediction import band_variances
from sysid._engine.inference.uncertainty import Uncertainty
from sysid.estimators._blocks.estimators import IIREstimator
from sysid.models._base.simulation import scored_run
from sysid.models._model import Model
from sysid.validation._correlations import FEWEST_SAMPLES, residual_tests
from sysid.validation._residuals import residuals
from sysid.validation._results import Errors, InputRange, ResidualTest, Validation
from sysid.validation._subject import subject
from sysid.validation._verdict import fault, judge

_LAGS, _MOST_LAGS = 20, 200
# Errors below this share of the output's spread are rounding, or the solver's tolerance.
_EXACT = 1e-7


def validate(
    estimator: Any,
    u: Any,
    y: Any,
    *,
    steps: int = 1,
    groups: Any = None,
    baseline: Any = "auto",
) -> Validation:
    """Judge a fitted model, best on data that the fit has not seen.

    As in ``score``, the first ``min(50, T // 5)`` samples of each record fit the state and are
    not scored.

    Parameters
    ----------
    estimator
        A fitted estimator, a pipeline or search that ends in one, or a model.
    u, y, groups
        The data, laid out as for ``fit``. NaN in ``y`` is a gap.
    steps
        How far ahead to predict, for comparison with the free run.
    baseline
        "auto" fits a linear filter to this very record, which favours the filter. A fitted
        estimator is used as it is, and None leaves the comparison out.

    Returns
    -------
    Validation
        Print it, or call its ``plot``.
    """
    if y is None:
        raise ValueError("validate needs the measured output y.")
    steps, (fitted, records) = whole(steps, "steps", 1), subject(estimator, u, y, groups)
    # Extrapolation and divergence need no warning: the result reports them.
    with muted(), single_threaded(), np.errstate(all="ignore"):
        return _validation(fitted, records, steps, *_baseline(baseline, records, u, y, groups))


def _validation(
    uncertainty: Uncertainty,
    records: list[Record],
    steps: int,
    linear: list[Errors],
    notes: list[str],
) -> Validation:
    model, names = uncertainty.model, uncertainty.model.output_names
    measured, scored = np.vstack([y for _, y in records]), _scored(records)
    if np.isnan(scored).all(axis=0).any():
        raise ValueError("y has no measured sample to score after the start-up.")
    simulated = _free_run(model, records)
    predicted = np.vstack([model.predict_ahead(u, y, steps).reshape(y.shape) for u, y in records])
    free_run, ahead = (
        dict(zip(names, _errors(scored, run), strict=True)) for run in (simulated, predicted)
    )
    baseline, ranges = dict(zip(names, linear, strict=False)), _ranges(model, records)
    band = None if uncertainty.n_samples is None else _band(uncertainty, records, simulated)
    seen = _is_training_data(model, measured)
    tests, remarks = _tests(uncertainty, records, seen)
    if seen:
        remarks.append(
            "This is the training data, which flatters the model: validate on other data."
        )
    failure = fault(tests, uncertainty.one_step)
    if failure is None and any(not test.passed and test.kind != "whiteness" for test in tests):
        remarks.append("One test in 20 fails by chance; the verdict allows for their number.")
    # A time series has nothing to run freely on.
    judged = (free_run, "free run") if model.input_names else (ahead, f"{steps}-step prediction")
    return Validation(
        *judge(judged[0], baseline, ranges, tests, failure, judged[1]),
        free_run=free_run,
        ahead=ahead,
        baseline=baseline,
        steps=steps,
        tests=tuple(tests),
        outliers=_outliers(names, scored, simulated if model.input_names else predicted),
        ranges=ranges,
        coverage={} if band is None else _coverage(names, scored, *band),
        notes=(*notes, *remarks),
        measured=measured,
        simulated=simulated,
        band=band,
        dt=model.dt,
        units=dict(model.units),
    )


def _scored(records: Sequence[Record]) -> Array:
    """Return the outputs, with NaN for each start-up."""
    late = [np.arange(len(y))[:, None] >= startup_length(len(y)) for _, y in records]
    return np.where(np.vstack(late), np.vstack([y for _, y in records]), np.nan)


def _free_run(model: Model, records: Sequence[Record]) -> Array:
    return np.vstack([scored_run(model, record) for record in records])


def _errors(scored: Array, run: Array) -> list[Errors]:
    table = np.transpose([metric(scored, run) for metric in (rmse, fit_percent, r_squared)])
    return [Errors(*row) for row in table.tolist()]


def _baseline(
    baseline: Any, records: list[Record], u: Any, y: Any, groups: Any
) -> tuple[list[Errors], list[str]]:
    if baseline is None or (isinstance(baseline, str) and not records[0].u.shape[1]):
        return [], []
    if not isinstance(baseline, str):
        given, own = subject(baseline, u, y, groups)
        return _errors(_scored(records), _free_run(given.model, own)), []
    if baseline != "auto":
        raise ValueError(f"baseline must be 'auto', None or a fitted estimator, not {baseline!r}.")
    moving = np.ptp(np.vstack([u for u, _ in records]), axis=0) > 0
    records = [Record(u[:, moving], y) for u, y in records]
    try:
        with muted():  # warnings would be about a model that the user never made
            rival = IIREstimator(random_state=0).fit(*map(list, zip(*records, strict=True)))
            run = _free_run(rival.model_, records)
    except ValueError:
        return [], ["There is no linear baseline, as this record is too short or too still."]
    return _errors(_scored(records), run), ["The linear baseline is fitted to this record."]


def _ranges(model: Model, records: Sequence[Record]) -> dict[str, InputRange]:
    if (training := model.context.training) is None:
        return {}
    u = np.vstack([u for u, _ in records])
    outside = ((u < training.u_min) | (u > training.u_max)).mean(axis=0)
    table = np.c_[training.u_min, training.u_max, u.min(0), u.max(0), training.excess(u), outside]
    return {
        name: InputRange((row[0], row[1]), (row[2], row[3]), row[4], row[5])
        for name, row in zip(model.input_names, table.tolist(), strict=True)
    }


def _band(uncertainty: Uncertainty, records: Sequence[Record], run: Array) -> tuple[Array, Array]:
    variances = [band_variances(uncertainty, u, y[: startup_length(len(y))]) for u, y in records]
    width = uncertainty.quantile(0.95) * np.sqrt(np.vstack(variances))
    return run - width, run + width


def _coverage(names: Names, scored: Array, lower: Array, upper: Array) -> dict[str, float]:
    inside = ((lower <= scored) & (scored <= upper)).sum(axis=0) / (scored == scored).sum(axis=0)
    return dict(zip(names, inside.tolist(), strict=True))


def _is_training_data(model: Model, measured: Array) -> bool:
    if (training := model.context.training) is None:
        return False
    moments = np.nanmean(measured, axis=0), np.nanstd(measured, axis=0)
    differences = np.abs(np.subtract(moments, (training.y_mean, training.y_std)))
    return bool((differences <= 1e-9 * training.y_std).all())


def _tests(
    uncertainty: Uncertainty, records: Sequence[Record], seen: bool
) -> tuple[list[ResidualTest], list[str]]:
    model, tests, notes = uncertainty.model, [], []
    n_lags = min(max(_LAGS, model.structure.max_lag + _LAGS // 2), _MOST_LAGS)
    found = residuals(uncertainty, records, 2 * n_lags, seen)
    for name, own in zip(model.output_names, found, strict=False):
        if np.count_nonzero(own.errors == own.errors) < FEWEST_SAMPLES + 2 * own.fitted.shape[1]:
            notes.append(f"{name} has too few samples for residual tests.")
        elif np.nanstd(own.errors) <= _EXACT * np.nanstd(own.predicted):
            notes.append(f"The errors of {name} are mere rounding, so they are not tested.")
        else:
            tests += residual_tests(own, name, model.input_names, n_lags, uncertainty.one_step)
    return tests, notes


def _outliers(names: Names, scored: Array, run: Array) -> dict[str, Indices]:
    return dict(zip(names, map(_spikes, scored.T, run.T), strict=True))


def _spikes(measured: Array, run: Array) -> Indices:
    """Find single samples far from the others; a stretch of large errors is the model's fault."""
    if not len(rows := np.flatnonzero(np.isfinite(measured - run))):
        return rows
    errors = (measured - run)[rows] / (np.nanstd(measured) or 1.0)
    limit = max(OUTLIER * robust_spread(errors - np.median(errors)), 1e3 * _EXACT)
    jumps = np.abs(errors - median_filter(errors, 7, mode="mirror"))
    lone: Mask = jumps > np.maximum(limit, OUTLIER * median_filter(jumps, 11, mode="mirror"))
    return rows[lone]
