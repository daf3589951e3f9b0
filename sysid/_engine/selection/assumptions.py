"""Tests of what a search took for granted: how the records begin, and that the noise is white."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sysid._engine.data.feedback import controlled_inputs
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT, bic_penalty, correlation_time
from sysid._engine.fitting.colour import (
    by_output,
    fit_ar_noise,
    is_white,
    mean_square,
    stretch_means,
)
from sysid._engine.fitting.disturbance import WHITE, Disturbance, with_noise
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.modes import (
    SLOW,
    idle_share,
    is_plain_integrator,
    slow_mode_share,
    slowness,
)
from sysid._engine.fitting.refine import refine
from sysid._engine.selection.criterion import rate
from sysid._engine.selection.held_out import response_error
from sysid._engine.selection.independence import independence, own_share
from sysid.models._base.noise import NoiseModel

#: Chooses a structure for a task.
Search: TypeAlias = Callable[[Task], Fit]

# Residuals count as independent above the first p-value. Below the second, no other structure of
# the same family is likely to make them so. Below the third, no noise model is worth fitting.
_INDEPENDENT, _HOPELESS, _EVIDENT = 1e-3, 1e-9, 1e-100
# Where they are not, taking out a drift must lower the held-out response's error to this share.
_BETTER = 0.9
# A free run is far worse than another at this multiple of its mean squared error.
_FAR_WORSE = 2.0
# Where the output too begins flat, a free first state must lower the cost to this share.
_REFUTES_FLAT = 0.1
# Whitening gains little precision unless it leaves less than this share of the variance.
_STRONG_COLOUR = 0.6
# Errors are slow if they stay correlated for this share of a record.
_SLOW_ERRORS = 0.02
# A second search is made if the first has lowered the cost to this share: its noise was far off.
_MUCH_BETTER = 0.7
# The variance of a drift may be this many times what a white fit leaves of it.
_HIDDEN = 4.0
# A drift that is less than this share of the errors only shapes their colour.
_DRIFT_SHARE = 0.2


@dataclass(frozen=True)
class Assumptions:
    """What the user left open."""

    #: Whether the data decides between a steady start and a free one.
    open_start: bool = False
    disturbance: Disturbance = WHITE

    def first(self, task: Task) -> Task:
        """Return the task to search first. A free state could play the response to a few steps."""
        steady = self._may_be_steady(task) and task.has_few_steps
        return task.assuming(steady=True) if steady else task

    def _may_be_steady(self, task: Task) -> bool:
        return self.open_start and task.horizon is None and task.begins_quietly

    def tested(self, start: Fit, task: Task, search: Search) -> Fit:
        """Return the best start on the task, given one that was found under its assumptions."""
        may_be_noisy = task.horizon is None and not self.disturbance.is_white
        if not (may_be_noisy or self._may_be_steady(task)):
            return start.on(task)
        sample = start.task.excerpt()
        may_be_steady = self._may_be_steady(task) and sample.n_samples == task.n_samples
        may_be_steady |= self._may_be_steady(task) and task.has_few_steps
        first = fit = refine(start.on(sample), 20)
        if may_be_steady and fit.task.steady:
            fit = _with_better_start(fit, search)
        if may_be_noisy and EXACT < fit.cost < np.inf:
            fit = _with_better_noise(fit, self.disturbance, search)
        # A drift hides a first transient, so a steady start is judged under the final noise.
        if may_be_steady and (fit.task.noise or not first.task.steady):
            fit = _with_better_start(fit, None)
        if fit is first:
            return start.on(task)
        task = task.assuming(
            steady=fit.task.steady if may_be_steady else None, noise=fit.task.noise
        )
        if fit.task.records is task.records:
            return fit.but(task=task, hidden=fit.hidden)
        return with_noise(refine(fit.on(task), 5), self.disturbance) if task.noise else fit.on(task)


def _with_better_start(fit: Fit, search: Search | None) -> Fit:
    """Try the other kind of start. If steady is refuted, so is the structure found with it."""
    task = fit.task.assuming(steady=not fit.task.steady)
    other = refine(fit.on(task), 20)
    steady, free = (other, fit) if task.steady else (fit, other)
    # Over a few steps, a free state can also make up for much of a model's own error.
    if task.has_few_steps and task.begins_flat and free.cost > _REFUTES_FLAT * steady.cost:
        return steady
    if (best := _best([fit, other])) is fit or task.steady or search is None:
        return best
    return _best([best, refine(search(task).on(task), 20)])


def _with_better_noise(white: Fit, allowed: Disturbance, search: Search) -> Fit:
    """Fit a noise model with the plant, choose the structure again, and keep that if it holds."""
    if white.task.noise:  # the search has already had one
        return with_noise(white, allowed)
    # A mode that the input plainly drives is no drift, and its slow errors are the model's own.
    may_drift = allowed.may_drift and not is_plain_integrator(white)
    share = slow_mode_share(white) if may_drift else 0.0
    is_slow = share > SLOW
    if allowed.optional and not is_slow and all(map(is_white, by_output(white.errors))):
        return white
    # Under feedback, the white fit is biased however well it does on this loop's data.
    is_required = not allowed.optional or bool(controlled_inputs(white.task))
    is_suspect = is_required or is_slow or (may_drift and may_hide_drift(white, share))
    if not (is_suspect or _is_worth_whitening(white)):
        return white

    def may_be_kept(fit: Fit) -> bool:
        if is_required or (may_drift and _drifts(fit)):
            return bool(fit.task.noise)
        return bool(fit.task.noise) and independence(fit) > (_EVIDENT if is_suspect else _HOPELESS)

    fits = [first := with_noise(white, allowed)]
    if not (is_slow or may_be_kept(first)):
        return white
    is_suspect |= may_drift and _drifts(first)
    task = _with_drift(first, is_slow) if allowed.may_drift else first.task
    start = search(task).on(task)
    if is_suspect or start.model.theta_names() != first.model.theta_names():
        fits.append(with_noise(start, allowed))
    if (last := fits[-1]).cost < _MUCH_BETTER * first.cost and may_be_kept(last):
        fits.append(with_noise(search(last.task).on(last.task), allowed))
    best = _best([*fits, white] if allowed.optional else fits)
    if is_required:
        return white if allowed.optional and _is_refuted(best, white) else best
    if not best.task.noise or independence(best) > _INDEPENDENT:
        return best
    # The errors are partly the model's own, and whitening those would trade away the free run.
    if not (may_drift and _drifts(best)):
        return white
    if is_slow and slow_mode_share(best) <= SLOW:  # the drift would replace an integrator
        return best if idle_share(white, 1.0) else white
    return best if response_error(best) < _BETTER * response_error(white) else white


def _is_refuted(whitened: Fit, white: Fit) -> bool:
    """Tell whether a fit under feedback has given up the free run to follow its own errors.

    Whitening removes the bias only if the family holds the plant.
    """
    error = mean_square([own.ravel() for own in whitened.errors])
    is_own = error > _FAR_WORSE * white.cost and own_share(whitened) > 0.5
    return is_own and independence(whitened, lag=1) < _EVIDENT


def may_hide_drift(fit: Fit, share: float) -> bool:
    """Tell whether a white fit has a slowish mode, or slow errors that are not its own."""
    is_slow = correlation_time(fit.errors) > _SLOW_ERRORS * fit.task.typical_length
    return slowness(share) > 0.5 or (is_slow and own_share(fit) < 0.5)


def _is_worth_whitening(white: Fit) -> bool:
    """Take a quick look: are the errors strongly coloured, and not evidently the model's own?"""
    noise = [fit_ar_noise(own) for own in by_output(white.errors)]
    is_strong = min(own.sigma for own in noise) ** 2 <= _STRONG_COLOUR
    return is_strong and independence(_whitened(white, noise)) > _EVIDENT


def _whitened(white: Fit, noise: list[NoiseModel]) -> Fit:
    return white.but(task=white.task.assuming(noise=noise), hidden=white.hidden)


def leaves_only_noise(fit: Fit) -> bool:
    """Tell whether the errors are noise of some colour, with no trace of the input."""
    if not fit.task.noise:
        fit = _whitened(fit, [fit_ar_noise(own) for own in by_output(fit.errors)])
    return fit.cost < EXACT or independence(fit) > _INDEPENDENT


def _drifts(fit: Fit) -> bool:
    """Tell whether a drift is much of an output's errors, and not the model's own slow error."""
    shares = (
        np.var(stretch_means(errors)[0]) / mean_square(errors)
        for noise, errors in zip(fit.task.noise, by_output(fit.errors), strict=False)
        if noise.drifts
    )
    return any(share > _DRIFT_SHARE for share in shares) and own_share(fit) < 0.5


def _with_drift(fit: Fit, is_slow: bool) -> Task:
    """Return the task with room for more drift than the errors show.

    The fit's slower modes may have taken most of a drift out of them, and would do so again.
    """
    task, models = fit.task, []
    noise = task.noise or (NoiseModel(span=task.typical_length, joint=True),) * task.n_outputs
    for own, errors, left in zip(
        noise, by_output(fit.errors), by_output(fit.residuals), strict=True
    ):
        unit = max(mean_square(left), 1e-9)
        # A walk's variance within a record is a sixth of that of its steps, times the length.
        walk = 6.0 * _HIDDEN * max(mean_square(errors) / unit - 1.0, 0.0) / own.span
        ramp = 1.0 / unit if is_slow else own.ramp
        level = max(own.level, float(ramp) * (len(task.records) > 1))
        models.append(replace(own, walk=max(own.walk, walk), ramp=ramp, level=level))
    return task.assuming(noise=models)


def _best(fits: list[Fit]) -> Fit:
    """Choose by the criterion on the same samples. First states and noise count as parameters."""
    penalty = bic_penalty(min(fits, key=lambda fit: fit.cost))
    shared = np.logical_and.reduce([~np.isnan(np.concatenate(fit.residuals)) for fit in fits])

    def score(fit: Fit) -> float:
        error = mean_square([np.concatenate(fit.residuals)[shared]])
        unknowns = fit.objective.dimension - fit.size + sum(own.size for own in fit.task.noise)
        return rate(fit)._replace(error=error).score(penalty) + penalty * unknowns

    return min(fits, key=score)
