"""The sums from which a model that is linear in its parameters is cross-validated."""

import numpy as np

from sysid._core.typing import Array
from sysid._engine.data.task import Task
from sysid._engine.fitting.objective import SimulationError
from sysid._engine.selection.held_out import Fold
from sysid.models._model import Model


def fold_grams(model: Model, task: Task, scored: list[Fold]) -> Array:
    """Return the Gram matrix of [regressors, output] outside all folds, then that of each fold."""
    free = np.ones(len(model.theta), dtype=bool)
    # The folds leave out half of the usual start-up, and so does this.
    objective = SimulationError(model, task, free, fit_states=False, warm_up=0.5)
    grams = np.zeros((len(scored) + 1, len(free) + 1, len(free) + 1))
    for index, stretch in enumerate(objective.stretches):
        labels = np.zeros(len(stretch.u), dtype=int)
        for label, fold in enumerate(scored, start=1):
            labels[fold[stretch.record][-len(labels) :]] = label
        for block in objective.blocks(np.zeros(len(free)), index):
            own, labels = labels[: len(block)], labels[len(block) :]
            for label in np.unique(own):
                rows = block[own == label, 0]
                grams[label] += rows.T @ rows
    return grams
