"""Tests of a fit on unseen data: held-out stretches, and inputs of another kind."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from scipy.linalg import solve_triangular

from sysid._core.metrics import startup_length
from sysid._core.reduction import Reduction, column_norms, triangle
from sysid._core.typing import Array, Mask
from sysid._engine.data.task import Task
from sysid._engine.fitting.experience import experienced
from sysid._engine.fitting.fit import FAILED, Fit, HeldOut, clipped_mean_square
from sysid._engine.fitting.modes import SLOW, slow_mode_share, slow_poles
from sysid._engine.fitting.objective import SimulationError
from sysid._engine.fitting.refine import descend
from sysid.models._base.simulation import mean_output
from sysid.models._base.startup import MeasuredStart, Prior
from sysid.models._base.structure import lane
from sysid.solvers._local.least_squares import LM

#: The samples of each record that are held out together.
Fold: TypeAlias = list[Mask]

N_FOLDS = 4
#: The inputs of a strict test for divergence span this multiple of their usual range.
REACH = 1.3
# An output this far from the mean, in standard deviations, has run away.
_RUNAWAY = 1e3
# The longest that a test for divergence holds a step.
_HOLD, _SLOW_HOLD = 100, 1000
_INPUT_NOISE = 0.01
# A refit leaves alone what the other folds determine less well than this, as one by LM does.
_DAMPING = 1e-3


def folds(task: Task, max_lag: int) -> list[Fold]:
    """Cut the data into stretches to hold out. A record's start, which sets its state, stays."""
    lengths = [len(u) for u, _ in task.records]
    usable = np.concatenate([np.arange(n) >= max_lag + startup_length(n) // 2 for n in lengths])
    usable &= np.concatenate([~np.isnan(y).all(axis=1) for _, y in task.records])
    fold = (np.cumsum(usable) - 1) * N_FOLDS // max(usable.sum(), 1)
    masks = (usable & (fold == index) for index in range(N_FOLDS))
    return [task.by_record(mask) for mask in masks if mask.any()]


def held_out_errors(fit: Fit, scored: list[Fold]) -> Iterator[float]:
    """Refit without one fold after the other, and yield the mean square of the residuals on it."""
    is_free = fit.task.horizon is None and not fit.task.noise
    prior = Prior.of(experienced(fit)) if is_free else None
    for refit, fold in _refits(fit, scored):
        if (slow := slow_poles(refit)).any() and not slow_poles(fit).any():
            # A finished fit pulls such poles back, so they must not count against the structure.
            refit = next(_refits(fit.but(free=fit.free & ~slow), [fold]))[0]
        if is_free:
            yield max(clipped_mean_square([own]) for own in _fold_runs(refit, prior, fold))
        else:
            yield _mean_square_on(refit, fold)


def training_errors(fit: Fit, scored: list[Fold]) -> list[float]:
    return [_mean_square_on(fit, fold) for fold in scored]


def _mean_square_on(fit: Fit, fold: Fold) -> float:
    return clipped_mean_square([own[mask] for own, mask in zip(fit.residuals, fold, strict=True)])


def linearized_held_out_error(fit: Fit) -> float:
    """Return the mean squared residual on the folds if each refit is one Gauss-Newton step.

    That takes a single Jacobian, and so suits every candidate of a search among large models.
    The first states stay as they are, since only a record's first fold could tell them.
    """
    scored = folds(fit.task, fit.model.structure.max_lag)
    with np.errstate(all="ignore"):
        *factors, always = _factors_by_fold(fit, scored)
    if len(scored) < 2 or not all(np.isfinite(own).all() for own in (*factors, always)):
        return fit.cost
    norms = column_norms(np.vstack([*factors, always]))[:-1]
    damping, total = _DAMPING * np.eye(len(norms), len(norms) + 1) * norms[:, None], 0.0
    for held in factors:
        rest = triangle(np.vstack([damping, always, *(own for own in factors if own is not held)]))
        step = solve_triangular(rest[:-1, :-1], rest[:-1, -1], check_finite=False)
        total += np.square(held[:, :-1] @ step - held[:, -1]).sum()
    return float((total + np.square(always[:, -1]).sum()) / fit.objective.count)


def _factors_by_fold(fit: Fit, scored: list[Fold]) -> list[Array]:
    """Return the factor of [Jacobian, residual] on each fold, and last on the other samples."""
    objective, columns = fit.objective, np.r_[: fit.size, -1]
    reductions = [Reduction(len(columns)) for _ in range(len(scored) + 1)]
    for index, (_, u, _, record) in enumerate(objective.stretches):
        labels = np.argmax([*(fold[record][-len(u) :] for fold in scored), np.ones(len(u))], axis=0)
        for block in objective.blocks(fit.x, index):
            own, labels = np.split(labels, [len(block)])
            for label in np.unique(own):
                rows = block[own == label].take(columns, axis=2)
                reductions[label].add(rows.reshape(-1, len(columns)))
    return [reduction.factor() for reduction in reductions]


def cross_validated(fit: Fit, scored: list[Fold], refits: Sequence[Fit] = ()) -> HeldOut:
    """Return the errors of fits that have not seen a fold. By default, they are refits of this."""
    training, prior = np.vstack(fit.errors), Prior.of(experienced(fit))
    found = np.full((3, *training.shape), np.nan)
    for refit, fold in zip(refits, scored, strict=True) if refits else _refits(fit, scored):
        prior = Prior.of(experienced(refit)) if refits else prior
        rows = np.concatenate(fold)
        found[:, rows] = *_fold_runs(refit, prior, fold), np.vstack(refit.residuals)[rows]
    return HeldOut(training, *found)


def _fold_runs(fit: Fit, prior: Prior | None, fold: Fold) -> list[Array]:
    """Return the errors on a fold of a run from just before it, and of one from the beginning."""
    runs = []
    for record, held in enumerate(fold):
        if held.any():
            begins = int(held.argmax()) - _given(fit, record, held), 0
            each = {begin: _run(fit, prior, record, held, begin) for begin in set(begins)}
            runs.append([each[begin] for begin in begins])
    return [np.vstack(own) for own in zip(*runs, strict=True)]


def run_errors(held: HeldOut, scored: list[Fold]) -> list[float]:
    """Return the mean squared error on each fold of runs as users make them.

    One run starts just before the fold, and one at the record's beginning; the worse counts. Alone,
    the first would reward a model that holds its last output, and the second a mode that rings on.
    """
    runs = fold_means(held.from_fold, scored), fold_means(held.from_start, scored)
    return list(map(max, *runs))


def run_residuals(fit: Fit) -> Array:
    """Return the residuals on the training data of runs that start from its first outputs."""
    prior, errors = Prior.of(experienced(fit)), []
    for record, (u, y) in enumerate(fit.task.records):
        errors.append(0.0 * y)
        if (rows := np.arange(len(u)) >= startup_length(len(u))).any():
            errors[-1][rows] = _run(fit, prior, record, rows)
    return np.vstack(fit.objective.whitened([np.clip(own, -FAILED, FAILED) for own in errors]))


def fold_means(errors: Array, scored: list[Fold]) -> list[float]:
    return [clipped_mean_square([errors[np.concatenate(fold)]]) for fold in scored]


def response_error(fit: Fit) -> float:
    """Return the held-out error of the response to the input: without each fold's own trend."""
    scored, parts = folds(fit.task, 0), []
    for refit, fold in _refits(fit, scored):
        for errors, mask in zip(refit.errors, fold, strict=True):
            for own in np.clip(errors[mask], -FAILED, FAILED).T:
                if len(time := np.flatnonzero(own == own)) > 2:
                    trend = np.polynomial.Polynomial.fit(time, own[time], 1)
                    parts.append(own[time] - trend(time))
    return clipped_mean_square(parts)


def _refits(fit: Fit, scored: list[Fold]) -> Iterator[tuple[Fit, Fold]]:
    for fold in scored:
        rest = [~mask for mask in fold]
        objective = SimulationError(fit.model, fit.task, fit.free, penalty=fit.penalty, scored=rest)
        yield descend(fit.but(), LM(n_iterations=5, tolerance=1e-4), objective), fold


def _given(fit: Fit, record: int, held: Mask) -> int:
    """Return the number of measured outputs from which a run starts."""
    usual = startup_length(len(fit.task.records[record].u) // 2) + fit.model.structure.max_lag
    return min(usual, int(held.argmax()))


def _run(fit: Fit, prior: Prior | None, record: int, held: Mask, begin: int = 0) -> Array:
    """Return the errors on a fold of a run that starts from the measured outputs at ``begin``."""
    (u, y), model = fit.task.records[record], fit.model
    given, last = _given(fit, record, held), np.flatnonzero(held)[-1]
    u, y = model.scaling.inputs(u[begin : last + 1]), model.scaling.outputs(y[begin : last + 1])
    with np.errstate(all="ignore"):
        run = MeasuredStart(model.structure, model.theta, u, y[: max(given, 1)], prior).run()
        errors: Array = (np.where(run == run, run, np.inf) - y) * fit.objective.weights
    return errors[held[begin : last + 1]]


def _runs(fit: Fit, inputs: Array) -> Array:
    """Simulate inputs (T, m, lanes) in the user's units, and standardise the outputs."""
    model, standard, lanes = fit.model, fit.task.scaling, inputs.shape[2]
    scaling, structure = model.scaling, model.structure
    inputs = (inputs - lane(scaling.u_offset)) / lane(scaling.u_scale)
    with np.errstate(all="ignore"):
        state = structure.level(inputs[0].mean(axis=1), mean_output(model), model.theta)
        y = structure.run(inputs, np.tile(lane(model.theta), lanes), np.tile(lane(state), lanes))
        runs: Array = (y - lane(mean_output(model))) * lane(scaling.y_scale / standard.y_scale)
    return runs


def input_noise_error(fit: Fit) -> float:
    """Return the mean squared change of the output under noise that the next input may have.

    That is 1% of white noise, and the record's own glitches at other times. The change is large
    for a chaotic model, one that cancels huge terms on a smooth input, and one with high powers.
    What a gain near one makes of the white noise does not count: the plant does that too.
    """
    if fit.task.horizon is not None:
        return 0.0
    (u, glitches), scale = fit.task.probe, fit.task.scaling.u_scale
    noise = _INPUT_NOISE * scale * np.random.default_rng(0).standard_normal(u.shape)
    if glitches.any() and slow_mode_share(fit) > SLOW:  # an integrator keeps each one by right
        glitches = np.zeros(u.shape)
    shifts = np.linspace(0, len(u), 10)[1:-1].astype(int) if glitches.any() else [0]
    inputs = [u, *(u + noise + np.roll(glitches, shift, axis=0) for shift in shifts)]
    runs = _runs(fit, np.stack(inputs, axis=2))
    with np.errstate(all="ignore"):
        change = np.fmin(np.abs(runs[:, :, 1:] - runs[:, :, :1]), FAILED)
    return max(float(np.mean(change**2)) - 3.0 * _INPUT_NOISE**2, 0.0)


def divergence_rate(fit: Fit, reach: float = 1.0) -> float:
    """Return the share of step sequences on which the model runs away.

    The steps stay within the usual range of the input, stretched by ``reach``.
    """
    if (
        fit.task.horizon is not None
        or not fit.model.structure.measures_state
        or fit.model.structure.linear
    ):
        return 0.0
    # A slow plant can leave the range of its training output on any input, if given the time.
    reach, longest = (REACH, _SLOW_HOLD) if slow_mode_share(fit) > SLOW else (reach, _HOLD)
    low, high = fit.task.usual_inputs
    shares = np.random.default_rng(0).uniform(-reach, reach, (8, len(low), 16))
    levels = lane(low + high) / 2 + shares * lane(high - low) / 2
    hold = np.clip(fit.task.typical_length // 8, 10, longest)
    runs = _runs(fit, np.repeat(levels, hold, axis=0))
    limit = _RUNAWAY * max(hold / _HOLD, 1.0) ** 2  # two integrators go that far by right
    return float(np.mean(~(np.abs(runs) < limit).all(axis=(0, 1))))
