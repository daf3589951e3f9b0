"""Whether to average the candidates of a contest, and with which weights."""

from collections.abc import Sequence

import numpy as np

from sysid._core.typing import Array
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT, bic_penalty
from sysid._engine.fitting.colour import by_output, is_white
from sysid._engine.fitting.fit import HeldOut
from sysid._engine.selection.assumptions import leaves_only_noise
from sysid._engine.selection.contest import Candidate, shared_folds
from sysid._engine.selection.held_out import fold_means, run_errors

# A weight falls with this power of the mean squared error: to a half for 9% more RMSE.
_SHARPNESS = 4.0
# A member is left out below this share of the largest weight.
_LEAST = 0.1
# An average is clearly better if it lowers the log of that error by this, or the RMSE by 5%.
_CLEAR = 0.1


def weights_of(scores: Sequence[float]) -> Array:
    """Return weights that add up to 1, from the logs of the models' mean squared errors."""
    weights = np.exp(-_SHARPNESS * np.subtract(scores, min(scores)))
    weights[weights < _LEAST] = 0.0
    return np.asarray(weights / weights.sum())


def is_unbeatable(candidate: Candidate) -> bool:
    """Tell whether a candidate leaves nothing but white noise, so that no other need be tried."""
    return all(
        fit.cost < EXACT or (all(map(is_white, by_output(fit.errors))) and leaves_only_noise(fit))
        for fit in candidate.fits
    )


def chosen(board: Sequence[Candidate], task: Task, averages: bool | None) -> dict[Candidate, float]:
    """Return the candidates to keep with their weights, the heaviest first.

    The first of the board stays alone unless others are clearly better, or ``averages`` is True.
    If that is False, only one is kept.
    """
    first, rivals = board[0], [own for own in board if own.held_out is not None]
    if first.held_out is None:
        return {first: 1.0}
    scored, is_right = shared_folds(rivals, task), all(map(leaves_only_noise, first.fits))
    # Whitened errors are the better judge only of a model that leaves nothing but noise.
    whitened = 0.0 if not task.noise else 1.0 if is_right else 0.5

    def log_error(weights: dict[Candidate, float]) -> float:
        held = mixed(weights)
        errors = np.mean([run_errors(held, scored), fold_means(held.residuals, scored)], axis=1)
        return float(np.log(np.maximum(errors, EXACT)) @ [1.0 - whitened, whitened])

    errors = np.array([log_error({own: 1.0}) for own in rivals])
    scores = errors + (charges := np.array([_charge(own) for own in rivals]))
    weights = (
        np.eye(len(scores))[scores.argmin()] if averages is False else weights_of(scores.tolist())
    )
    kept = {rivals[i]: float(weights[i]) for i in np.argsort(-weights, kind="stable") if weights[i]}
    # A search that saw the folds flatters its model, unless that model is simply right.
    gain = errors[0] - log_error(kept) + (0.0 if is_right else charges[0] - weights @ charges)
    return kept if averages or gain > _CLEAR else {first: 1.0}


def mixed(weights: dict[Candidate, float]) -> HeldOut:
    parts = [own.held_out for own in weights if own.held_out is not None]
    return HeldOut.mixed(parts, weights.values())


def _charge(candidate: Candidate) -> float:
    """Return what counts against it besides its error. Its own residuals set the BIC penalty."""
    fits, error = candidate.fits, np.mean([own.error for own in candidate.ratings])
    penalty = float(np.mean([bic_penalty(fit) for fit in fits])) / len(fits)
    return candidate.score(penalty) - float(np.log(np.maximum(error, EXACT)))
