"""Warnings about a finished fit."""

from collections.abc import Sequence

import numpy as np

from sysid._core.reduction import column_norms
from sysid._core.warnings import warn
from sysid._engine.data.checks import excitation_problems
from sysid._engine.data.task import Task
from sysid._engine.fitting.fit import Fit
from sysid.exceptions import ExcitationWarning, PoorFitWarning

#: A fit that explains less of the output's variance than this is poor.
POOR_FIT = 0.4


def warn_of_fits(task: Task, fits: Sequence[Fit]) -> None:
    _warn_of_excitation(task, fits)
    for fit in fits:
        _warn_of_poor_fit(fit)


def _warn_of_excitation(task: Task, fits: Sequence[Fit]) -> None:
    problems = excitation_problems(task)
    for fit in (fit for fit in fits if fit.penalty is None and fit.size):
        if (count := fit.objective.count) < min(3 * fit.objective.dimension, 30):
            problems = [f"Only {count} samples determine {fit.objective.dimension} unknowns."]
    for factor in (fit.curvature.factor for fit in fits if fit.curvature is not None):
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


def _warn_of_poor_fit(fit: Fit) -> None:
    if fit.result is not None and fit.result.get("optimum", np.inf) < min(0.5 * fit.cost, 0.3):
        return  # the solver is at fault, and a warning has said so
    residuals = np.concatenate(fit.residuals)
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
