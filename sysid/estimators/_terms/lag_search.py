"""The search for the delay, the memory and the ridge of a Volterra series in lags."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysid._core.typing import Array
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT
from sysid._engine.selection.held_out import Fold
from sysid._engine.selection.regression import FoldSums
from sysid.models._model import Model
from sysid.models._terms.terms import count_monomials, variables
from sysid.models._terms.volterra import family_of_order, volterra_structure

_MOST_PARAMETERS, _LONGEST_MEMORY = 500, 200


class Lags(NamedTuple):
    delay: int
    memory: int
    alpha: float
    #: The summed squared error on the folds.
    error: float = np.nan


def lag_model(task: Task, order: int, delay: int, memory: int) -> Model:
    structure = volterra_structure([range(delay, delay + memory)] * task.n_inputs, order)
    return task.model(family_of_order(order), structure, np.zeros(structure.n_parameters))


def longest_memory(task: Task, order: int, has_ridge: bool) -> int:
    most = min(_MOST_PARAMETERS, task.n_samples // (1 if has_ridge else 2))
    memories = range(1, min(_LONGEST_MEMORY, task.typical_length // 4) + 1)
    fitting = (n for n in memories if count_monomials(n * task.n_inputs, order) <= most)
    return max(fitting, default=1)


@dataclass(frozen=True)
class LagSearch:
    task: Task
    scored: list[Fold]
    order: int
    memories: range
    alphas: Array

    def run(self, delays: Sequence[int]) -> Lags:
        """Return the shortest memory whose error is within 2% of the best."""
        first = self.memories.start - 1
        errors = np.array([self._held_out(delay)[:, first:] for delay in delays])
        good = errors <= 1.02 * errors.min() + EXACT * self.task.n_samples
        errors = errors[:, :, (place := int(good.any(axis=(0, 1)).argmax()))]
        delay, alpha = np.unravel_index(errors.argmin(), errors.shape)
        return Lags(
            delays[int(delay)], self.memories[place], float(self.alphas[alpha]), errors.min()
        )

    def _held_out(self, delay: int) -> Array:
        """Return the held-out error for each ridge weight and each memory up to the longest.

        With the terms sorted by their oldest lag, one factorisation per fold solves all memories.
        """
        longest, alphas = self.memories[-1], self.alphas
        structure = volterra_structure(
            [range(delay, delay + longest)] * self.task.n_inputs, self.order
        )
        oldest = [max((v.lag for v in variables(t)), default=-1) for _, t in structure.entries]
        sizes = np.searchsorted(np.sort(oldest), delay + np.arange(longest), side="right")
        if len(self.scored) < 2:
            return np.tile(1.0 + np.arange(longest), (len(alphas), 1)) / (1.0 + alphas[:, None])
        model = lag_model(self.task, self.order, delay, longest)
        sums = FoldSums.of_linear(model, self.task, self.scored)
        sums = sums.among(np.argsort(oldest, kind="stable"))
        errors = np.empty((len(alphas), longest))
        for row, alpha in zip(errors, alphas, strict=True):
            refits = sums.refits(alpha * (np.arange(len(oldest)) > 0), sizes)
            row[:] = sums.errors(refits).sum(axis=0)
        return errors
