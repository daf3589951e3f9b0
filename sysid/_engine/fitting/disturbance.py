"""The noise model of a fit: its form by BIC, and its parameters by maximum likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sysid._core.typing import Array
from sysid._engine.fitting.colour import by_output, mean_square
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.refine import refine
from sysid.models._base.noise import NoiseFilter, NoiseModel

MAX_ORDER = 20
# The ARMA orders (nc, nd) that are tried in turn.
_ORDERS = ((0, 0), (0, 1), (1, 1), (2, 2), (3, 3), (4, 4))
# Coloured noise fades this many times within a record. Anything slower is a drift.
_FADINGS = 8.0
_DRIFTS = ("walk", "ramp", "level")
# The range of the logarithm of a drift's variance. Past it, the filter would lose its digits.
_LOG_RANGE = (-25.0, 23.0)
_MOST_ROUNDS = 12
# Gains of the plant in one round, in chi-square: the errors have changed, or they have settled.
_CHANGED, _SETTLED = 30.0, 0.3


class Disturbance(NamedTuple):
    """Which noise models the user allows."""

    #: The ARMA orders (nc, nd) to choose from.
    orders: tuple[tuple[int, int], ...]
    may_drift: bool = False
    must_drift: bool = False
    #: Whether white noise stays unless the data calls for another model.
    optional: bool = False

    @property
    def is_white(self) -> bool:
        return self.orders == ((0, 0),) and not self.may_drift


WHITE = Disturbance(_ORDERS[:1])
_NAMED = {
    "auto": Disturbance(_ORDERS[:4], may_drift=True, optional=True),
    "white": WHITE,
    "coloured": Disturbance(_ORDERS[1:]),
    "drift": Disturbance(_ORDERS, may_drift=True, must_drift=True),
}


def as_disturbance(given: Any) -> Disturbance:
    """Check the user's argument."""
    if isinstance(given, str) and (name := given.replace("colored", "coloured")) in _NAMED:
        return _NAMED[name]
    if isinstance(given, tuple | list) and len(given) == 2:
        whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in given)
        if whole and 0 <= min(given) <= max(given) <= MAX_ORDER:
            return Disturbance(((int(given[0]), int(given[1])),))
    raise ValueError(
        f"disturbance must be {', '.join(map(repr, _NAMED))} or the ARMA orders (nc, nd), each "
        f"from 0 to {MAX_ORDER}, not {given!r}."
    )


def with_noise(fit: Fit, allowed: Disturbance) -> Fit:
    """Fit the noise model and the plant in turn, until neither gains."""
    span, gain, noise = float(fit.task.typical_length), np.inf, []
    for round_ in range(_MOST_ROUNDS if np.isfinite(fit.cost) else 0):
        errors = by_output(fit.errors)
        if round_ in (0, 1, 4) and gain > _CHANGED:  # the plant may have held some of the noise
            noise = [choose_noise(own, allowed, span) for own in errors]
        else:
            noise = [_fitted(own, old)[0] for own, old in zip(errors, noise, strict=True)]
        start = fit.but(task=fit.task.assuming(noise=noise), hidden=fit.hidden)
        fit = refine(start, 10, 1e-6)
        if not (gain := fit.objective.count * (start.cost / (fit.cost or 1.0) - 1.0)) > _SETTLED:
            break
    return fit


def choose_noise(errors: Sequence[Array], allowed: Disturbance, span: float) -> NoiseModel:
    """Return the noise model of least BIC for one output's errors in each record."""
    count = sum(np.count_nonzero(own == own) for own in errors)
    penalty = np.log(max(count, 2)) / max(count, 2)
    found: dict[NoiseModel, float] = {}

    def attempt(start: NoiseModel) -> NoiseModel:
        model, cost = _fitted(errors, start)
        found[model] = np.log(cost) + penalty * model.size
        return model

    for first in _first_guesses(errors, allowed, span):
        last = None
        for orders in allowed.orders:
            model = attempt(_resized(last or first, orders))
            if last is not None and found[model] > found[last] and min(orders):
                break
            last = model
        best = min((own for own in found if own.drifts == first.drifts), key=found.__getitem__)
        for name in sorted(_DRIFTS, key=lambda name: name == "walk"):
            smaller = replace(best, **{name: 0.0})  # type: ignore[arg-type]
            if getattr(best, name) and smaller.drifts:
                best = min(best, attempt(smaller), key=found.__getitem__)
    return min(found, key=found.__getitem__)


def _first_guesses(
    errors: Sequence[Array], allowed: Disturbance, span: float
) -> Iterator[NoiseModel]:
    plain = NoiseModel(span=span, joint=True)
    if not allowed.must_drift:
        yield plain
    if allowed.may_drift:
        joined = np.concatenate(errors)
        joined = joined[joined == joined]
        steps = mean_square([np.diff(joined)]) or 1.0
        slow = float(np.clip(2.0 * mean_square([joined]) / steps, 1.0, 1e8))
        yield replace(plain, walk=slow / span, ramp=4.0 * slow, level=slow * (len(errors) > 1))


def _resized(model: NoiseModel, orders: tuple[int, int]) -> NoiseModel:
    """Add coefficients. A new pole and a new zero differ, or neither could move the other."""
    ma, ar = (
        np.r_[own, np.zeros(n)][:n] for own, n in zip((model.ma, model.ar), orders, strict=True)
    )
    if len(ar) > len(model.ar):
        ar = -np.convolve(np.r_[1.0, -model.ar], [1.0, -0.3, *np.zeros(len(ar))])[1 : len(ar) + 1]
    return replace(model, ar=ar, ma=ma)


def _fitted(errors: Sequence[Array], start: NoiseModel) -> tuple[NoiseModel, float]:
    """Return the most likely model of the same form, and its cost."""
    nd, nc = len(start.ar), len(start.ma)
    names = [name for name in _DRIFTS if getattr(start, name)]
    blocks = [own.reshape(-1, 1, 1) for own in errors if (own == own).any()]
    known = [block[:, :, 0] == block[:, :, 0] for block in blocks]
    size = np.sqrt(sum(np.nansum(block**2) for block in blocks))
    if not 0.0 < size < np.inf:
        return start, 1.0
    fading = np.exp(-_FADINGS / max(start.span, 4 * _FADINGS)) ** np.arange(1.0, nd + 1)

    def model(x: Array) -> NoiseModel:
        drifts: dict[str, Any] = dict(zip(names, np.exp(x[nd + nc :]).tolist(), strict=True))
        ar, ma = (_from_reflections(np.tanh(part)) for part in (x[:nd], x[nd : nd + nc]))
        return replace(start, ar=-fading * ar, ma=ma, **drifts)

    def residuals(x: Array) -> Array:
        own, parts = [model(x)], []
        for block, mask in zip(blocks, known, strict=True):
            variances = NoiseFilter(own, 1, len(block)).advance(left := block / size, mask)
            parts.append((left[mask][:, 0], variances[mask]))
        innovations, variances = map(np.concatenate, zip(*parts, strict=True))
        scaled: Array = innovations * np.sqrt(np.exp(np.log(variances).mean()) / variances)
        return scaled

    shapes = np.r_[_reflections(-start.ar / fading), _reflections(start.ma)]
    x = np.r_[np.arctanh(shapes), np.log([getattr(start, name) for name in names])]
    if len(x):
        limits = np.transpose([(-5.0, 5.0)] * (nd + nc) + [_LOG_RANGE] * len(names))
        x = np.clip(x, limits[0] + 1e-3, limits[1] - 1e-3)
        tolerance = 0.02 / sum(map(np.count_nonzero, known))
        x = least_squares(residuals, x, bounds=limits, ftol=tolerance, gtol=None, max_nfev=30).x
    return model(x), float(np.square(residuals(x)).sum())


def _from_reflections(reflections: Array) -> Array:
    """Return the polynomial, without its leading 1, whose roots are inside the unit circle."""
    polynomial = np.empty(0)
    for reflection in reflections:
        polynomial = np.append(polynomial + reflection * polynomial[::-1], reflection)
    return polynomial


def _reflections(polynomial: Array) -> Array:
    reflections = np.empty(len(polynomial))
    for order in reversed(range(len(polynomial))):
        last = reflections[order] = np.clip(polynomial[order], -0.9999, 0.9999)
        polynomial = (polynomial[:order] - last * polynomial[:order][::-1]) / (1.0 - last**2)
    return reflections
