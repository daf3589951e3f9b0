"""Estimation of Volterra series."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from sysid._core.arguments import Auto, is_auto, whole, whole_or_auto
from sysid._core.typing import Array
from sysid._engine.data.checks import require_samples
from sysid._engine.data.dead_time import dead_times
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.objective import SimulationError
from sysid._engine.selection.held_out import folds
from sysid.estimators._terms.recursive import RecursiveEstimator, TermFamily
from sysid.models._base.structure import MAX_LAG
from sysid.models._model import Model
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.terms import count_monomials, variables
from sysid.models._terms.volterra import Volterra, Volterra2, volterra_structure
from sysid.solvers._frame.objective import Quadratic

# What memory="auto" considers.
_MOST_PARAMETERS, _LONGEST_MEMORY, _LARGEST_KERNELS = 500, 200, 30.0
# A shorter dead time is not worth the surprise of a model that starts after the given delay.
_LONG_DEAD_TIME = 8
# The ridge weights that alpha="auto" tries, for each sample.
_ALPHAS = np.r_[0.0, np.logspace(-6, 0, 7)]


@dataclass(eq=False, repr=False)
class VolterraEstimator(RecursiveEstimator):
    """Fits a Volterra series: a polynomial in the recent inputs, stable whatever its parameters.

    Parameters
    ----------
    memory
        The number of lags (N of Li and Li 2016). "auto" takes the shortest whose error on
        held-out parts of the record is within 2% of the best, up to 500 parameters. It also
        skips a dead time of 8 samples or more.
    order
        The highest number of inputs in a product.
    delay
        The first lag, or "auto".
    alpha
        The ridge weight: ``alpha`` times the squared kernels is added to the summed loss, both
        for standardised signals. The constant is free. "auto" picks it on held-out parts.
    forgetting
        In `partial_fit`, each new sample multiplies the weight of all before it by this: with
        0.99, about the last 100 count. `fit` weighs all samples alike.

    Notes
    -----
    The other arguments and the attributes are those of `Estimator`.
    """

    memory: int | Auto = "auto"
    order: int = 2
    delay: int | Auto = 0
    alpha: float | Auto = 0.0

    _structure_arguments = ("memory", "order", "delay", "alpha")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = self.delay != 0  # the checks' outputs have no delay
        return tags

    def _term_family(self) -> TermFamily:
        return VolterraFamily(self.memory, self.order, self.delay, self.alpha)


@dataclass(frozen=True)
class VolterraFamily(TermFamily):
    memory: int | Auto
    order: int
    delay: int | Auto
    alpha: float | Auto

    def is_linear(self, task: Task) -> bool:
        return True

    def prepare(self, task: Task) -> Task:
        whole_or_auto(self.memory, "memory", 1, MAX_LAG)
        whole_or_auto(self.delay, "delay", 0, MAX_LAG)
        whole(self.order, "order", 1, 20)
        if not (is_auto(self.alpha) or (isinstance(self.alpha, Real) and 0 <= self.alpha < np.inf)):
            raise ValueError(f"alpha must be 'auto' or a number from 0 up, not {self.alpha!r}.")
        return task

    def _model(self, task: Task, delay: int, memory: int) -> Model:
        structure = volterra_structure([range(delay, delay + memory)] * task.n_inputs, self.order)
        family = Volterra2 if self.order == 2 else Volterra
        return task.model(family, structure, np.zeros(structure.n_parameters))

    def _constant(self, task: Task) -> Model:
        return self._model(task, 0, 1 if self.memory == "auto" else self.memory)

    def open_choices(self) -> str | None:
        names = [name for name, value in vars(self).items() if is_auto(value)]
        return " and ".join(f"a number for {name}" for name in names) or None

    def templates(self, task: Task) -> list[Model]:
        delay, memory = int(self.delay), int(self.memory)
        return [self._model(task.output(i), delay, memory) for i in range(task.n_outputs)]

    def ridge(self) -> float:
        return 0.0 if self.alpha == "auto" else float(self.alpha)

    def select(self, task: Task, rng: np.random.Generator) -> Fit:
        delay, memory, alpha = self._choose(task)
        model = self._model(task, delay, memory)
        size = len(model.theta)
        require_samples(task, 1 if alpha else size, model.structure.max_lag)
        ridge = Quadratic(np.sqrt(alpha) * np.eye(size)[1:], np.zeros(size - 1)) if alpha else None
        return Fit.of(model, task).but(penalty=ridge)

    def _choose(self, task: Task) -> tuple[int, int, float]:
        """Return delay, memory and ridge weight."""
        delays = [0 if self.delay == "auto" else self.delay]
        if self.delay == "auto" or (self.memory == "auto" and not self.delay):
            found = min(dead_times(task))
            if self.delay == "auto" and found:
                delays += sorted({found, found - 1} - {0})
            elif found >= _LONG_DEAD_TIME:
                delays.append(found - 1)
        if len(delays) == 1 and self.memory != "auto" and self.alpha != "auto":
            return delays[0], self.memory, self.alpha
        excerpt = task.excerpt()
        share = task.n_samples / excerpt.n_samples
        alphas = (
            _ALPHAS * excerpt.n_samples if self.alpha == "auto" else np.array([self.alpha / share])
        )
        longest = self._longest_memory(excerpt) if self.memory == "auto" else self.memory
        scored = folds(excerpt, 0 if task.at_rest else max(delays) + longest - 1)
        errors = np.array([self._held_out(excerpt, d, longest, alphas, scored) for d in delays])
        first = 0 if self.memory == "auto" else longest - 1
        good = errors[:, :, first:] <= 1.02 * errors[:, :, first:].min() + EXACT
        memory = first + int(good.any(axis=(0, 1)).argmax())
        delay, alpha = np.unravel_index(errors[:, :, memory].argmin(), errors.shape[:2])
        return (
            delays[delay],
            memory + 1,
            float(alphas[alpha]) if self.alpha == "auto" else self.alpha,
        )

    def _longest_memory(self, task: Task) -> int:
        most = min(_MOST_PARAMETERS, task.n_samples // (1 if self.alpha else 2))
        memories = range(1, min(_LONGEST_MEMORY, task.typical_length // 4) + 1)
        fitting = (n for n in memories if count_monomials(n * task.n_inputs, self.order) <= most)
        return max(fitting, default=1)

    def _held_out(self, task: Task, delay: int, longest: int, alphas: Array, scored: Any) -> Array:
        """Return the held-out error for each ridge weight and each memory up to the longest.

        With the terms sorted by their oldest lag, one factorisation per fold solves all memories.
        """
        model = self._model(task, delay, longest)
        assert isinstance(model.structure, Recursion)
        oldest = [
            max((v.lag for v in variables(t)), default=-1) for _, t in model.structure.entries
        ]
        order = np.r_[np.argsort(oldest, kind="stable"), len(oldest)]
        sizes = np.searchsorted(np.sort(oldest), delay + np.arange(longest), side="right")
        if len(scored) < 2:
            return np.tile(1.0 + np.arange(longest), (len(alphas), 1)) / (1.0 + alphas[:, None])
        grams = [gram[np.ix_(order, order)] for gram in _fold_grams(model, task, scored)]
        total, errors = np.sum(grams, axis=0), np.zeros((len(alphas), longest))
        for held in grams[1:]:
            for row, alpha in enumerate(alphas):
                errors[row] += _nested_errors(total - held, held, alpha, sizes)
        return np.clip(errors / task.n_samples, 0.0, None)


def _fold_grams(model: Model, task: Task, scored: Any) -> Array:
    """Return the Gram matrix of [regressors, output] outside all folds, then that of each fold."""
    objective = SimulationError(model, task, np.ones(len(model.theta), dtype=bool))
    grams = np.zeros((len(scored) + 1, objective.dimension + 1, objective.dimension + 1))
    for index, stretch in enumerate(objective.stretches):
        labels = sum((i + 1) * fold[stretch.record] for i, fold in enumerate(scored))
        labels = np.asarray(labels)[-len(stretch.u) :]
        for block in objective.blocks(model.theta, index):
            own, labels = labels[: len(block)], labels[len(block) :]
            for label in np.unique(own):
                rows = block[own == label, 0]
                grams[label] += rows.T @ rows
    return grams


def _nested_errors(training: Array, held: Array, alpha: float, sizes: Any) -> Array:
    """Return the summed error on ``held`` of the fits to the first ``sizes`` regressors."""
    gram = training[:-1, :-1].copy()
    floor = 1e-11 * max(gram.diagonal().max(), 1.0)
    gram[np.diag_indices_from(gram)] += np.r_[0.0, np.full(len(gram) - 1, alpha)] + floor
    root = cholesky(gram, check_finite=False)
    rotated = solve_triangular(root, training[:-1, -1], trans="T", check_finite=False)
    prefixes = rotated[:, None] * (np.arange(len(gram))[:, None] < sizes)
    weights = np.vstack(
        [solve_triangular(root, prefixes, check_finite=False), -np.ones(len(sizes))]
    )
    # Huge kernels that cancel on a smooth input would explode on any other.
    wild = (np.linalg.norm(weights, axis=0) > _LARGEST_KERNELS) & (sizes > sizes[0])
    errors: Array = np.einsum("ij,ij->j", weights, held @ weights)
    errors[wild] = 1e6 * held[-1, -1]
    return errors
