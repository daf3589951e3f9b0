"""The start and the noise model of a candidate. They are searched as its structure is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sysid._engine.data.feedback import controlled_inputs
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT
from sysid._engine.fitting.colour import by_output, is_white, mean_square
from sysid._engine.fitting.disturbance import WHITE, Disturbance, with_noise
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.refine import iteration_work, refine
from sysid._engine.selection.contest import Candidate, is_overruled
from sysid._engine.selection.first_states import SLOW, memory
from sysid._engine.selection.held_out import folds, log_error
from sysid._engine.selection.independence import HOPELESS, independence, leaves_only_noise
from sysid._engine.selection.pool import Pool
from sysid.models._base.noise import NoiseModel

#: Chooses a structure for a task.
Search: TypeAlias = Callable[[Task], Fit]

# Above so many multiplications in an iteration, a second search costs far more than it gains.
_CHEAP_WORK = 5e6
# The variance of a drift may be this many times what a white fit leaves of it.
_DRIFT_ALLOWANCE = 4.0


@dataclass(frozen=True)
class Assumptions:
    """The choices of start and noise model that the user left to the data."""

    #: Whether the data decides between a steady start and a free one.
    open_start: bool = False
    disturbance: Disturbance = WHITE

    def first(self, task: Task) -> Task:
        """Return the task to search first: with a steady start, if allowed, for a few steps.

        A free first state could otherwise imitate the response to those steps.
        """
        steady = self._may_be_steady(task) and task.has_few_steps
        return task.assuming(steady=True) if steady else task

    def _may_be_steady(self, task: Task) -> bool:
        # An excerpt cuts a long record, unless that has only a few steps.
        is_whole = task.has_few_steps or task.excerpt().n_samples == task.n_samples
        return self.open_start and task.horizon is None and task.begins_quietly and is_whole

    def likeliest(self, start: Fit, task: Task, search: Search) -> Fit:
        """Return the best start on the task, given the winner of a first search."""
        may_be_steady = self._may_be_steady(task)
        may_be_noisy = task.horizon is None and not self.disturbance.is_white
        may_be_noisy &= not (task.is_hurried and self.disturbance.optional)
        if not (may_be_noisy or may_be_steady):
            return start.on(task)
        first = fit = refine(start.on(start.task.excerpt()), 20)
        search = first.on if task.is_hurried else search  # a first look keeps its structure
        if may_be_steady:
            fit = _with_likelier_start(fit)
            if first.task.steady and not (fit.task.steady and leaves_only_noise(fit)):
                free = first.task.assuming(steady=False)
                fit = Pool.of([fit, refine(search(free).on(free), 20)]).decide()
        if may_be_noisy and EXACT < fit.cost < np.inf:
            fit = _with_likelier_noise(white := fit, self.disturbance, search)
            # A drift can hide a first transient, or feign one.
            if may_be_steady and fit is not white:
                fit = _with_likelier_start(fit)
        steady = fit.task.steady if may_be_steady else None
        task = task.assuming(steady=steady, noise=fit.task.noise)
        return self.moved(fit, task)

    def moved(self, fit: Fit, task: Task) -> Fit:
        """Return a start on all the data. A noise model from an excerpt is fitted again."""
        if fit.task.n_samples == task.n_samples:
            pairs = zip(fit.task.records, task.records, strict=False)
            is_same = all(np.array_equal(ours.u, theirs.u) for ours, theirs in pairs)
            keeps_states = is_same and fit.task.steady == task.steady
            return fit.but(task=task, hidden=fit.hidden if keeps_states else ())
        if not task.noise or fit.held_out is not None:
            return fit.on(task)
        return with_noise(refine(fit.on(task), 5), self.disturbance)


def _with_likelier_start(fit: Fit) -> Fit:
    other = refine(fit.on(fit.task.assuming(steady=not fit.task.steady)), 20)
    return Pool.of([fit, other]).decide()


def _with_likelier_noise(white: Fit, allowed: Disturbance, search: Search) -> Fit:
    """Fit a noise model with the plant, and search the structure again under it."""
    is_slow = allowed.may_drift and memory(white) > SLOW  # such a mode may have absorbed a drift
    if allowed.optional and not is_slow and all(map(is_white, by_output(white.errors))):
        return white
    fits = [first := with_noise(white, allowed)]
    # A drift or a controller misleads a white search, so its winner's residuals prove nothing.
    is_slow |= allowed.may_drift and memory(first) > SLOW
    is_misled = is_slow or first.task.drifts or controlled_inputs(white.task)
    is_cheap = iteration_work(first) < _CHEAP_WORK
    if is_misled or not allowed.optional or (is_cheap and independence(first) > HOPELESS):
        task = _with_room_for_drift(first, is_slow) if allowed.may_drift else first.task
        fits.append(with_noise(search(task).on(task), allowed))
    best = Pool.of([*fits, white] if allowed.optional else fits).decide()
    if not (allowed.optional and best.task.noise):
        return best
    if _is_refuted(best, white):
        return white
    if best.task.drifts or not leaves_only_noise(best):
        return best
    # A record can rarely tell slow noise from a drift, and the gains depend on which it is.
    orders = tuple(sorted({(len(noise.ma), len(noise.ar)) for noise in best.task.noise}))
    drifting = with_noise(best.with_rivals(()), allowed._replace(orders=orders, must_drift=True))
    pool = Pool.of([best, drifting])
    loosened = _log_information(best.but(task=drifting.task, hidden=best.hidden))
    pool.charge(drifting, np.nan_to_num(loosened - _log_information(best), posinf=0.0, neginf=0.0))
    return pool.decide()


def _log_information(fit: Fit) -> float:
    """Return the log determinant of the information, per sample (Patterson and Thompson 1971).

    A fit takes up the slowest part of a drift, so that the rest looks like quicker noise. This term
    of the restricted likelihood makes up for that.
    """
    pivots = fit.objective.local_model(fit.x).factor.diagonal()
    return float(np.log(pivots[pivots != 0] ** 2 / fit.cost).sum() / fit.objective.count)


def is_disturbed(fit: Fit) -> bool:
    """Tell whether a fit's noise model describes real noise, and not the model's own errors."""
    return independence(fit) > HOPELESS if controlled_inputs(fit.task) else leaves_only_noise(fit)


def _is_refuted(whitened: Fit, white: Fit) -> bool:
    """Tell whether the white fit runs so much better on held-out data that it has to win.

    The noise model of ``whitened`` has then taken the model's own errors for noise.
    """
    ours = Candidate("", [whitened])
    scored = folds(white.task, max(fit.model.structure.max_lag for fit in (whitened, white)))
    # If the training errors differ by less than the tolerance, no held-out runs are needed.
    if len(scored) < 2 or 0.0 < ours.tolerance > np.log(ours.training_error / white.cost):
        return False
    ours, theirs = ours.validated(scored), Candidate("", [white]).validated(scored)
    assert ours.held_out is not None
    assert theirs.held_out is not None
    # Under a drift, runs are judged without their trends. But a plant that integrates turns a wrong
    # offset into a trend, so a drift that the residuals do not confirm may be its own error.
    if ours.drifts and memory(whitened) > SLOW and not is_disturbed(whitened):
        excess = log_error(ours.held_out, scored) - log_error(theirs.held_out, scored)
        if excess > np.log(_DRIFT_ALLOWANCE):
            return True
    return is_overruled(ours, {theirs: 1.0}, scored)


def _with_room_for_drift(fit: Fit, is_slow: bool) -> Task:
    """Return the fit's task with a noise model that allows more drift than the errors show.

    The fit's slower modes may have taken most of a drift out of them, and would do so again.
    """
    task, models = fit.task, []
    noise = task.noise or (NoiseModel(span=task.typical_length, joint=True),) * task.n_outputs
    for noise_model, errors, residuals in zip(
        noise, by_output(fit.errors), by_output(fit.residuals), strict=True
    ):
        unit = max(mean_square(residuals), 1e-9)
        # A walk's variance within a record is a sixth of that of its steps, times the length.
        walk = (
            6.0 * _DRIFT_ALLOWANCE * max(mean_square(errors) / unit - 1.0, 0.0) / noise_model.span
        )
        ramp = 1.0 / unit if is_slow else noise_model.ramp
        level = max(noise_model.level, float(ramp) * (len(task.records) > 1))
        models.append(
            replace(noise_model, walk=max(noise_model.walk, walk), ramp=ramp, level=level)
        )
    return task.assuming(noise=models)
