"""What inputs and an output show together."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from sysid._core.reduction import regress
from sysid._core.typing import Array, Indices
from sysid._engine.fitting.losses import robust_spread
from sysid.validation._advice import Finding
from sysid.validation._probe import Probe, errors_of, gain, lagged

# A spike is this many robust standard deviations of the errors, and this many of the output.
_SPIKE, _VISIBLE = 7.0, 0.3


def without_spikes(probe: Probe) -> tuple[Probe, Indices]:
    """Replace outliers by their prediction, in rounds, since large ones hide the small."""
    found = np.zeros(len(probe.y), dtype=bool)
    for _ in range(4):
        errors = np.zeros(len(probe.y))
        errors[probe.rows] = errors_of(probe.linear, probe.target)
        sizes = np.abs(errors[probe.rows])
        # Where the errors are large for a while, the plant is at fault and not the sensor.
        spread = np.maximum(1.4826 * median_filter(sizes, 41, mode="mirror"), robust_spread(sizes))
        large = np.flatnonzero(probe.rows)[sizes > np.maximum(_SPIKE * spread, _VISIBLE)]
        # A spike echoes while it is among the past outputs.
        spikes = large[np.diff(large, prepend=-len(errors)) > probe.order]
        if not len(spikes):
            break
        y, found[spikes] = probe.y.copy(), True
        y[spikes] -= errors[spikes]
        probe = replace(probe, y=y, measured=probe.measured & ~found)
    return probe, np.flatnonzero(found)


def confirmed_spikes(probe: Probe, cleaned: Probe, spikes: Indices) -> Indices:
    """Keep the spikes that no nonlinearity explains, and after which the output comes back."""
    if not (len(spikes) and cleaned.is_usable):
        return spikes[:0]
    if _roughness(cleaned.target) < 0.5:  # on a smooth output, a spike is a peak
        neighbours = probe.y[np.add.outer(spikes, [-1, 1])]
        spikes = spikes[np.prod(probe.y[spikes, None] - neighbours, axis=1) > 0]
    rough = replace(cleaned, measured=probe.measured)
    if rough.everything.shape[1] != cleaned.everything.shape[1]:
        return spikes
    errors = np.zeros(len(probe.y))
    weights = regress(cleaned.everything, cleaned.target, 1e-9)
    errors[rough.rows] = probe.y[rough.rows] - rough.everything @ weights
    after = np.abs(errors[np.minimum(spikes + 1, len(errors) - 1)])
    size = np.abs(errors[spikes])
    return spikes[(size > 0.7 * np.abs(probe.y - cleaned.y)[spikes]) & (after < 0.5 * size)]


def drift(name: str, probe: Probe, scale: float) -> Iterator[Finding]:
    """Find a trend that the inputs do not explain, or a pole at 1."""
    weights = regress(np.c_[probe.linear, probe.time[probe.rows]], probe.target, 1e-9)
    leak = 1.0 - weights[: probe.order].sum()
    change = weights[-1] / leak if leak > 3.0 / len(probe.target) else np.inf
    if not np.isfinite(change):
        yield Finding(
            "drift",
            "note",
            f"{name} does not settle within the record: it integrates, or is very slow.",
            "Pass y_init to predict, as there is no steady state to start from. If it is a "
            "position or a level, consider modelling its rate of change.",
        )
    elif (
        abs(change) > 0.2
        and gain(probe.everything[:, :-1], probe.everything[:, -1:], probe.target).is_real
    ):
        yield Finding(
            "drift",
            "warning",
            f"{name} drifts by about {change * scale:.2g} over a record, which no input explains.",
            "Add its cause as an input (ambient temperature, say), or subtract the trend.",
        )


def undersampling(name: str, probe: Probe) -> Iterator[Finding]:
    """Find a response that is over within a sample, or that is largest near the Nyquist rate."""
    if not probe.u.size or (error := np.nanvar(probe.errors)) > 0.5:
        return
    now = np.hstack([lagged(u, [d]) for u, d in zip(probe.u.T, probe.delays, strict=True)])
    now = now[probe.rows]
    static = errors_of(np.c_[np.ones(len(now)), now, now**2, now**3], probe.target)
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


def nonlinearity(name: str, probe: Probe) -> Iterator[Finding]:
    linear = np.c_[probe.linear, probe.time[probe.rows]]
    found = gain(linear, probe.nonlinear, probe.target)
    # Under feedback, powers also gain a little by telling the set point's moves from the noise.
    if found.is_real and found.share > (0.08 if any(probe.least_lags) else 0.02):
        yield Finding(
            "nonlinearity",
            "note",
            f"{name} is nonlinear: squares, cubes and products remove {min(found.share, 0.99):.0%} "
            "of a linear predictor's error variance.",
            "Let AutoEstimator compare the nonlinear families, on data that covers the range in "
            "which you will use the model.",
        )
