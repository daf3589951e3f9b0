"""When a process model wins the contest between families although another was ranked first."""

from dataclasses import replace

import numpy as np

from sysid._engine.data.checks import supports_only_linear
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import bic_penalty
from sysid._engine.selection.contest import Candidate
from sysid._engine.selection.criterion import rate
from sysid.estimators._process.family import ProcessFamily

# Parameters that an engineer can read are worth so many others, or a tenth of the RMSE.
_HEAD_START, _SLIGHT = 2.0, 0.2
# A share of the mean squared error: half of the RMSE.
_REFUTED = 0.25


def suits_process_model(task: Task) -> bool:
    return task.has_few_steps or supports_only_linear(task)


def is_final(board: list[Candidate], task: Task) -> bool:
    """Tell whether the steps are too few for held-out errors to overrule the winner.

    It is no matter of chance if a rival does far better on unseen data than it does in training.
    """
    winner, *rivals = board
    if supports_only_linear(task):
        return True
    limit = 0.0 if task.noise else _REFUTED * winner.cost
    is_refuted = any(own.held_out is not None and own.error < limit for own in rivals)
    return isinstance(winner.family, ProcessFamily) and task.has_few_steps and not is_refuted


def with_process_first(board: list[Candidate], task: Task) -> list[Candidate]:
    """Put a process model first if it explains a few steps as well as the winner does.

    A held-out stretch may hold all that the record shows of a step, which makes its error a matter
    of chance. So the two meet again by the criterion on all samples.
    """
    winner = board[0]
    own = next((c for c in board if isinstance(c.family, ProcessFamily) and c.fits), winner)
    if own is winner or not suits_process_model(task):
        return board
    penalty = float(np.mean([bic_penalty(fit) for fit in winner.fits]))
    ours, theirs = (np.mean([rate(fit).score(penalty) for fit in c.fits]) for c in (own, winner))
    if ours > theirs + max(_HEAD_START * penalty, _SLIGHT):
        return board
    first = replace(own, note=f"preferred: as good as {winner.name} on the whole record")
    return [first, *(other for other in board if other is not own)]
