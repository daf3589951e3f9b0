"""Warnings about a finished fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from sysid._core.reduction import column_norms
from sysid._core.typing import Array
from sysid._core.warnings import warn
from sysid._engine.data.checks import excitation_problems
from sysid._engine.data.feedback import controlled_inputs
from sysid._engine.data.task import Task
from sysid._engine.fitting.colour import by_output, is_white, mean_square, stretch_means
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.modes import SLOW, slow_mode_share
from sysid._engine.fitting.ridge import ChosenRidge
from sysid._engine.inference.gain import gains
from sysid._engine.inference.uncertainty import Uncertainty
from sysid.exceptions import DriftWarning, ExcitationWarning, FeedbackWarning, PoorFitWarning

#: A fit that explains less of the output's variance than this is poor.
POOR_FIT = 0.4
# A gain is undetermined if its margin passes this share of it, and of the output's spread.
_VAGUE = 0.5
# A drift below this share of the output's standard deviation is not worth a warning.
_SLIGHT = 0.01
# The means of 20 stretches of white noise rarely span so many of their standard errors.
_CHANCE_RANGE = 6.0


def warn_of_fits(
    task: Task, fits: Sequence[Fit], uncertainty: Uncertainty | None = None, asked: bool = False
) -> None:
    """``asked`` says that the user chose the noise model, and so knows of any drift."""
    causes = [_warn_of_excitation(task, fits), *map(_warn_of_poor_fit, fits)]
    if uncertainty is not None and not any(causes):  # which would explain a vague gain too
        _warn_of_gains(task, fits, uncertainty)
    _warn_of_feedback(task, fits)
    for fit in fits:
        for message in () if asked else _drifts(fit):
            warn(message, DriftWarning)


def _warn_of_gains(task: Task, fits: Sequence[Fit], uncertainty: Uncertainty) -> None:
    inputs, outputs, doubts = task.context.input_names, task.context.output_names, []
    for gain in gains(uncertainty, task) if task.n_inputs else ():
        if not gain.margin > _VAGUE * max(abs(gain.change), task.scaling.y_scale[gain.output]):
            continue
        # An integrator has no gain. Many moves can prove one; a few may just have ended too soon.
        if not task.has_few_steps and slow_mode_share(fits[gain.output % len(fits)]) > SLOW:
            continue
        fault = "of uncertain sign" if gain.margin > abs(gain.change) else "undetermined"
        size = f"{gain.change / gain.step:.3g} +- {gain.margin / gain.step:.2g}"
        doubts.append(f"from {inputs[gain.input]} to {outputs[gain.output]} is {fault} ({size})")
    if doubts:
        more = f", as are {len(doubts) - 3} more" if doubts[3:] else ""
        warn(
            f"The steady-state gain {'; that '.join(doubts[:3])}{more}. If the gain matters, "
            "hold larger steps until the output has settled.",
            ExcitationWarning,
        )


def _warn_of_feedback(task: Task, fits: Sequence[Fit]) -> None:
    if not (names := controlled_inputs(task)):
        return
    advice = "The fit allows for that, but it rests on the set point's moves: check the gain."
    plain = [fit for fit in fits if not fit.task.noise and fit.task.horizon is None]
    if not all(is_white(errors) for fit in plain for errors in by_output(fit.errors)):
        advice = "That biases a fit which takes the noise as white: set disturbance='coloured'."
    warn(
        f"The input {' and '.join(names)} reacts to the output, as under a controller. {advice}",
        FeedbackWarning,
    )


def _drifts(fit: Fit) -> Iterator[str]:
    context = fit.task.context
    for output, noise in enumerate(fit.task.noise):
        if noise.drifts and (size := _drift_range(fit, output)) > _SLIGHT:
            name = context.output_names[output]
            amount = f"{size * fit.task.scaling.y_scale[output]:.2g} {context.units.get(name, '')}"
            yield (
                f"The output {name} drifts by about {amount.strip()}, which the input does not "
                "explain. The model leaves the drift out, so its level may be off by that much. "
                "Pass y_init to start at the present level, or add the cause as an input."
            )


def _drift_range(fit: Fit, output: int) -> float:
    """Return the range of the errors' means over stretches, or 0 if noise alone can give it."""
    errors, residuals = (by_output(own)[output] for own in (fit.errors, fit.residuals))
    means, length = stretch_means(errors)
    size = max(means) - min(means)
    return size if size > _CHANCE_RANGE * np.sqrt(mean_square(residuals) / length) else 0.0


def _warn_of_excitation(task: Task, fits: Sequence[Fit]) -> bool:
    problems = excitation_problems(task)
    # A user's ridge stands in for data. One that a few held-out samples have chosen does not.
    for fit in (fit for fit in fits if fit.size and (fit.penalty is None or _chose_ridge(fit))):
        if (count := fit.objective.count) < min(3 * fit.objective.dimension, 30):
            problems = [f"Only {count} samples determine {fit.objective.dimension} unknowns."]
    for factor in filter(np.size, map(_regressors, fits)):
        values = np.linalg.svd(factor / column_norms(factor), compute_uv=False)
        if not problems and (lost := int((values < 1e-11 * values[0]).sum())):
            problems.append(
                f"The input determines only {len(values) - lost} of {len(values)} parameters."
            )
    if problems:
        warn(
            f"{' '.join(problems)} The model fits this record, but may be wrong on other inputs. "
            "Excite each input on its own, at several levels and frequencies: see signals.aprbs.",
            ExcitationWarning,
        )
    return bool(problems)


def _chose_ridge(fit: Fit) -> bool:
    return fit.held_out is not None or isinstance(fit.penalty, ChosenRidge)


def _regressors(fit: Fit) -> Array:
    """Return their triangular factor, if the model is linear in its parameters."""
    if isinstance(fit.penalty, ChosenRidge):
        plain = Fit(fit.model, fit.task.excerpt(), fit.free)
        return plain.objective.local_model(plain.x).factor[:, : fit.size]
    return np.empty((0, 0)) if fit.curvature is None else fit.curvature.factor


def _warn_of_poor_fit(fit: Fit) -> bool:
    if fit.result is not None and fit.result.get("optimum", np.inf) < min(0.5 * fit.cost, 0.3):
        return True  # the solver is at fault, and a warning has said so
    residuals, is_poor = np.concatenate(fit.errors), False
    for name, errors in zip(fit.task.context.output_names, residuals.T, strict=True):
        errors = errors[~np.isnan(errors)]
        np.minimum(np.abs(errors, out=errors), 1e50, out=errors)  # in place, for long records
        if fit.loss.is_robust:  # which ignore outliers on purpose
            errors = errors[errors <= np.quantile(errors, 0.95)] if errors.size else errors
        if errors.size and (explained := 1.0 - errors @ errors / errors.size) < POOR_FIT:
            warn(
                f"The model explains only {max(explained, 0.0):.0%} of the variance of {name} on "
                "its own training data. Look for a dead time or slow dynamics beyond its lags "
                "(leave the structure at 'auto'), a missing input, or outliers (loss='huber').",
                PoorFitWarning,
            )
            is_poor = True
    return is_poor
