"""From the signals that a user passes to an estimator to checked records."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sysid._core.arguments import one_of
from sysid._core.metrics import startup_length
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
from sysid._core.warnings import warn
from sysid._engine.data.checks import require_measurements, require_moving_inputs
from sysid._engine.data.task import Task
from sysid._io.time.regrid import Sampling, for_training, on_grid
from sysid._io.units import SECONDS
from sysid.exceptions import SamplingWarning
from sysid.models._base.context import Context, default_names
from sysid.models._base.simulation import scored_run
from sysid.models._base.text import unused_name

# Sample times that differ by less than this share are the same, but for jitter.
_SAME_DT = 0.02


def read_task(
    estimator: Any, u: Any, y: Any, groups: Any, takes_time_series: bool
) -> tuple[Experiments, Task]:
    """Check training data."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    data = as_sampled_for_fit(estimator, gather(u, y, groups, input_gaps=True))
    context = read_context(estimator, u, y, data, takes_time_series)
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


def as_sampled_for_fit(estimator: Any, given: Experiments) -> Experiments:
    found, dt = for_training(given), estimator.dt
    step, faults = found.data.dt, list(found.faults)
    if estimator.initial_state == "rest" and len(found.data.records) > len(given.records):
        faults.append("With initial_state='rest', the plant is taken to be at rest there.")
    if step and isinstance(dt, Real) and _differs(dt, found.data, [1.0, found.unit]):
        faults.append(
            f"dt is {dt:g}, but the time index steps by {step:.6g} s. The model keeps dt, "
            "which is right only if you mean another unit. Leave dt out to use the index."
        )
    return _reported(found, faults)


def _as_sampled_for_model(fitted: Any, given: Experiments) -> Experiments:
    # A dt that the user gave may be in any unit. One from an index is in seconds.
    dt, is_own = getattr(fitted, "model_", fitted).dt, fitted.dt is not None
    found = on_grid(given, None if is_own else dt)
    step, faults = found.data.dt, list(found.faults)
    if dt and step and _differs(dt, found.data, SECONDS.values() if is_own else [1.0]):
        faults.append(
            f"The time index steps by {step:.6g} s, but the model's dt is {dt:.6g}, so the "
            "response has the wrong speed. Resample the data to the model's step."
        )
    return _reported(found, faults)


def _differs(dt: Any, data: Experiments, units: Iterable[float]) -> bool:
    slack = max(_SAME_DT, 0.5 / sum(data.sizes))  # jitter does not average out over a few rows
    return all(abs(dt * unit / data.dt - 1.0) > slack for unit in units)


def _reported(found: Sampling, faults: list[str]) -> Experiments:
    if faults:
        warn(" ".join(faults), SamplingWarning)
    return found.data


def read_context(
    estimator: Any, u: Any, y: Any, data: Experiments, takes_time_series: bool
) -> Context:
    """Return the labels and the start-up policy of a model of the data."""
    policy = one_of(estimator.initial_state, "initial_state", ("estimate", "steady", "rest"))
    (_, m), (_, q) = (signal.shape for signal in data.records[0])
    if not q or (not m and not (u is None and takes_time_series)):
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
        data.dt if estimator.dt is None else estimator.dt,
        {name: data.units[name] for name in inputs + outputs if name in data.units},
        "rest" if policy == "rest" else "steady",
        data.flat_output,
    )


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


def read_for(fitted: Any, u: Any, y: Any, groups: Any) -> Experiments:
    """Check data against a fitted estimator or a model."""
    model = getattr(fitted, "model_", fitted)
    data = gather(u, y, groups, widths=(len(model.input_names), len(model.output_names)))
    require_channels(fitted, data, has_outputs=y is not None)
    return _as_sampled_for_model(fitted, data)


def require_channels(fitted: Any, data: Experiments, has_outputs: bool) -> None:
    (_, m), (_, q) = (signal.shape for signal in data.records[0])
    model, names = getattr(fitted, "model_", fitted), getattr(fitted, "feature_names_in_", None)
    check_names(data.input_names, None if names is None else tuple(names), "u")
    if m != len(model.input_names):
        raise ValueError(
            f"X has {m} features, but {type(fitted).__name__} is expecting "
            f"{len(model.input_names)} features as input: u needs one column per input."
        )
    outputs = model.output_names
    if has_outputs and q != len(outputs):
        raise ValueError(f"y has {q} column(s), but the model has {len(outputs)} output(s).")
    if outputs != default_names("y", len(outputs)):
        check_names(data.output_names, outputs, "y")


def first_outputs_by_record(y_init: Any, data: Experiments) -> list[Any]:
    """Give each record its part of ``y_init``, which follows the rows as the caller gave them."""
    if y_init is None:
        return [None] * len(data.records)
    count = len(data.sizes)
    # For one experiment, several flat arrays of one length are its rows.
    width = np.size(y_init[0]) if is_record_list(y_init) and count == 1 < len(y_init) else None
    starts = list(y_init) if is_record_list(y_init, width) else [y_init]
    if len(starts) != count:
        raise ValueError(f"y_init must be a list of {count} arrays, one per experiment.")
    return starts if data.kept is None else _on_records(starts, data)


def _on_records(starts: list[Any], data: Experiments) -> list[Any]:
    given = {
        i: as_columns(own, "y_init", gaps=True).values for i, own in enumerate(starts) if len(own)
    }
    width = max((own.shape[1] for own in given.values()), default=1)
    rows = [np.full((size, width), np.nan) for size in data.sizes]
    for i, own in given.items():
        if len(own) > data.sizes[i]:
            raise ValueError(f"y_init has {len(own)} samples, but u has only {data.sizes[i]}.")
        rows[i][: len(own)] = own
    cuts = np.cumsum([len(u) for u, _ in data.records])[:-1]
    parts = np.split(data.spread(np.vstack(rows), np.nan), cuts)
    known = (np.flatnonzero(~np.isnan(part).all(axis=1)) for part in parts)
    return [part[: at[-1] + 1] if len(at) else None for part, at in zip(parts, known, strict=True)]


def scored_samples(
    fitted: Any, u: Any, y: Any, sample_weight: Any, groups: Any
) -> tuple[Array, Array, Array | None]:
    """Return the measured and the simulated samples after each start-up, and their weights."""
    if y is None:
        raise ValueError("Scoring requires y to be passed, but the target y is None.")
    check_is_fitted(fitted, "model_")
    data = read_for(fitted, u, y, groups)
    simulated = np.vstack([scored_run(fitted.model_, record) for record in data.records])
    measured = np.vstack([y for _, y in data.records])
    scored = np.concatenate([np.arange(len(y)) >= startup_length(len(y)) for _, y in data.records])
    if np.isnan(measured[scored]).all(axis=0).any():
        raise ValueError("y has no measured sample to score after the start-up.")
    weights = None
    if sample_weight is not None:
        joined = np.concatenate(sample_weight) if data.listed else sample_weight
        weights = as_columns(joined, "sample_weight").values.ravel()
        if len(weights) != (n_rows := sum(data.sizes)):
            raise ValueError(f"sample_weight has {len(weights)} values for {n_rows} rows.")
        weights = data.spread(weights, 0.0)[scored]
    return measured[scored], simulated[scored], weights
