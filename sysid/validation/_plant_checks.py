"""The checks of `advise` that look at the inputs and one output together."""

from collections.abc import Iterator

import numpy as np

from sysid._core.findings import Finding
from sysid._core.metrics import startup_length
from sysid._core.reduction import regress
from sysid._core.typing import Array
from sysid._engine.data.task import Task
from sysid._engine.inference.drift import find_drift
from sysid._engine.inference.residuals import Residuals
from sysid._engine.screen.log import Log
from sysid._engine.screen.pilot import Inputs, Pilot
from sysid.validation._probe import Probe, gain, lagged, regression_errors

# A drift is worth a warning from this share of the output's standard deviation.
_NOTABLE_DRIFT = 0.2


def drift(task: Task, probe: Probe) -> Iterator[Finding]:
    """Find an output that does not settle, or whose level moves while no input explains it."""
    name, spread = task.context.output_names[0], float(task.scaling.y_scale[0])
    weights = regress(np.c_[probe.linear, probe.time[probe.rows]], probe.target, 1e-9)
    if 1.0 - weights[: probe.order].sum() <= 3.0 / len(probe.target):
        yield Finding(
            "drift",
            "note",
            f"{name} does not settle within the record: it integrates, or is very slow.",
            "Pass y_init to predict, as there is no steady state to start from. If it is a "
            "position or a level, consider modelling its rate of change.",
        )
    elif _time_matters(probe) and (residuals := _free_run_errors(task)) is not None:
        found = find_drift(residuals, spread * residuals.errors, spread)
        if found and abs(found.size) > _NOTABLE_DRIFT * spread:
            action = "Add its cause as an input (ambient temperature, say), or subtract the trend."
            yield found.finding(name, task.context.units.get(name, ""), action)


def _time_matters(probe: Probe) -> bool:
    """Tell whether slow functions of time explain what no nonlinearity does."""
    time = probe.time[probe.rows]
    slow = np.c_[time, np.cos(np.pi * np.outer(time + 0.5, [2, 3, 4]))]
    return gain(probe.everything[:, :-1], slow, probe.target).is_real


def _free_run_errors(task: Task) -> Residuals | None:
    """Return the errors of a regression of the output on the inputs alone, or None if unusable."""
    log = Log.of(task.standard_records)
    u, y, origins = log.filled_inputs(), log.signals[-1], log.origins
    if not (pilot := Pilot(Inputs.of(u, u, origins), y, order=0)).is_usable:
        return None
    # Time is a regressor too, or the slow averages of the inputs would absorb a ramp.
    age, y = (pilot.rows - origins[pilot.rows])[:, None], y[pilot.rows]
    transients = np.exp(-age / (startup_length(task.typical_length) * np.array([0.1, 0.4]) + 1))
    table = np.c_[pilot.regressors, transients]
    response = table @ regress(np.c_[table, pilot.rows], y, 1e-6)[:-1]
    errors = y - response
    return Residuals(errors - errors.mean(), u[pilot.rows], response, table[:, :0], table[:, :0])


def undersampling(name: str, probe: Probe) -> Iterator[Finding]:
    """Find a response that is over within a sample, or that is largest near the Nyquist rate."""
    if not probe.u.size or (error := np.nanvar(probe.errors)) > 0.5:
        return
    now = np.hstack([lagged(u, [d]) for u, d in zip(probe.u.T, probe.delays, strict=True)])
    now = now[probe.rows]
    static = regression_errors(np.c_[np.ones(len(now)), now, now**2, now**3], probe.target)
    lively = np.diff(now, axis=0).var(axis=0).min() > 0.05
    explained = probe.target - probe.errors[probe.rows]
    if lively and static.var() < 1.05 * error + 1e-3:
        message = f"{name} settles within one sample, so the record shows no dynamics."
    elif _roughness(explained) > max(2.5, 1.1 * max(map(_roughness, now.T))):
        message = f"{name} responds most near half the sampling rate, so it may be aliased."
    else:
        return
    action = "If the dynamics matter, sample faster: about ten samples a rise time."
    yield Finding("undersampling", "warning", message, action)


def _roughness(signal: Array) -> float:
    """Return 0 for a slow signal, 2 for a white one and 4 for one that alternates."""
    return float(np.diff(signal).var() / (signal.var() or 1.0))


def nonlinearity(name: str, probe: Probe, is_baseband: bool) -> Iterator[Finding]:
    linear = np.c_[probe.linear, probe.time[probe.rows]]
    found = gain(linear, probe.nonlinear, probe.target)
    # Under feedback, powers also gain a little by telling the set point's moves from the noise.
    if found.is_real and found.share > (0.08 if any(probe.least_lags) else 0.02):
        yield Finding(
            "nonlinearity",
            "note",
            f"{name} is nonlinear: squares, cubes and products remove {min(found.share, 0.99):.0%} "
            "of a linear predictor's error variance.",
            "Fit a baseband series, which VolterraEstimator gives for complex signals."
            if is_baseband
            else "Let AutoEstimator compare the nonlinear families, on data that covers the range "
            "in which you will use the model.",
        )
