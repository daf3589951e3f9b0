"""The one ``fit`` that all families share: records, structure, objective, solver, model."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import OptimizeResult

from sysid._core.threads import single_threaded
from sysid._core.typing import Mask
from sysid._engine.data.checks import warn_of_excitation, warn_of_poor_fit
from sysid._engine.data.task import Task
from sysid._engine.fitting.bounds import Bounds, for_output, limits
from sysid._engine.fitting.losses import ROBUST_LOSSES, robust_spread
from sysid._engine.fitting.refine import Fit, descend, refine, refine_for_loss
from sysid._engine.fitting.solve import Settings, solve_fit
from sysid.estimators._estimator import Estimator
from sysid.models._model import Model
from sysid.models._multi_output import MultiOutput
from sysid.solvers._driver import Callback
from sysid.solvers._local.least_squares import LM, LS

# A residual of this many robust standard deviations is an outlier.
_OUTLIER = 5.0


@dataclass(eq=False, repr=False)
class FamilyEstimator(Estimator):
    """A family adds only how to choose its structure and a start."""

    #: Whether all outputs share one model, so that they can feed each other.
    _joint_outputs: ClassVar[bool] = False
    #: The starts by output. A study sets this, so that its runs on one data set share them.
    _starts: dict[tuple[str, ...], Fit] | None = field(default=None, init=False)
    #: Fits by output whose structure is already chosen, by a contest between families.
    _chosen: dict[tuple[str, ...], Fit] | None = field(default=None, init=False)

    @abstractmethod
    def _identify(self, task: Task) -> Fit:
        """Choose the structure, and return a good start under the squared loss."""

    @abstractmethod
    def _constant(self, task: Task) -> Model | None:
        """Return the family's smallest model that gives the mean output whatever the input."""

    def _prepare(self, task: Task) -> Task:
        """Check the family's arguments, and adapt the task to them."""
        return task

    def _is_linear(self, task: Task) -> bool:
        """Tell whether the model can be linear in its parameters."""
        return False

    def _free_in_user_units(self, model: Model) -> Mask:
        """Mark the parameters to fit when bounds put the model into the user's units."""
        return np.ones(len(model.theta), dtype=bool)

    def _fit(self, u: Any, y: Any, groups: Any, callback: Callback | None = None) -> Self:
        settings = self._settings(callback)
        data, task = self._read(u, y, groups)
        with single_threaded():
            fits = self._fit_outputs(task, settings)
            self._adopt(fits, task, data)
        return self

    def _fit_outputs(self, task: Task, settings: Settings) -> list[Fit]:
        task = self._prepare(task)
        if isinstance(settings.solver, LS) and not self._is_linear(task):
            raise ValueError(
                f"LS needs a model that is linear in its parameters, which that of this "
                f"{type(self).__name__} is not; use solver='auto' or 'LM'."
            )
        names, parts = task.context.output_names, self._parts(task)
        bounds = (
            [for_output(self.bounds, name, names) for name in names] if parts[1:] else [self.bounds]
        )
        return [self._fit_task(*pair, settings) for pair in zip(parts, bounds, strict=True)]

    def _parts(self, task: Task) -> list[Task]:
        """Return a task for each model that is fitted on its own."""
        if self._joint_outputs or task.n_outputs == 1:
            return [task]
        return [task.output(index) for index in range(task.n_outputs)]

    def _rough_fit(self, task: Task) -> Fit:
        """Return a fit of the chosen structure, good enough to compare it with another."""
        if task.output_is_constant and (model := self._constant(task)) is not None:
            return Fit.fixed(model, task)
        return refine(self._identify(task).on(task), 20)

    def _fit_task(self, task: Task, bounds: Bounds, settings: Settings) -> Fit:
        if task.output_is_constant and (model := self._constant(task)) is not None:
            return solve_fit(self._bounded(Fit.fixed(model, task), bounds), settings)
        starts, outputs = {} if self._starts is None else self._starts, task.context.output_names
        if outputs not in starts:
            starts[outputs] = self._first_fit(task, bounds, settings.loss)
        return solve_fit(starts[outputs], settings)

    def _first_fit(self, task: Task, bounds: Bounds, loss: str) -> Fit:
        start = (self._chosen or {}).get(task.context.output_names) or self._identify(task)
        if loss in ROBUST_LOSSES and (cleaned := cleaned_task(task, start)) is not task:
            start = self._identify(cleaned)
        return self._bounded(start.on(task), bounds)

    def _bounded(self, start: Fit, bounds: Bounds) -> Fit:
        """Move a start into the user's units, in which bounds are a box."""
        if bounds is None:
            return start
        model = self._as_bounds_read_it(start, bounds)
        free, (lower, upper) = self._free_in_user_units(model), limits(bounds, model)
        # A bound overrules a convention that it names or that would break it.
        named = isinstance(bounds, Mapping) & np.isfinite([lower, upper]).any(axis=0)
        shown = np.array([name is not None for name in model._names()])
        free |= shown & (named | (model.theta < lower) | (model.theta > upper))
        theta = np.where(free, np.clip(model.theta, lower, upper), model.theta)
        lower, upper = np.where(free, lower, theta), np.where(free, upper, theta)
        return start.but(
            model=model._with(theta),
            free=free & (lower < upper),
            limits=(lower, upper),
            hidden=(),
            penalty=self._penalty_in_user_units(start, model),
        )

    def _as_bounds_read_it(self, start: Fit, bounds: Bounds) -> Model:
        """Return the model around zero, or still centred if the bounds allow that."""
        shown = start.model._in_user_units()
        # The models of several outputs have to share their coordinates.
        may_stay = self._joint_outputs or shown.scaling.is_identity
        if may_stay and isinstance(bounds, Mapping) and set(bounds) <= set(shown.parameters):
            return shown
        expanded = start.model._in_user_units(expand=True)
        if expanded.parameters.keys() != shown.parameters.keys() and start.size:
            costs = [
                descend(Fit.fixed(model, start.task), LM(n_iterations=5)).cost
                for model in (shown, expanded)
            ]
            if not costs[1] <= 1.05 * costs[0] + 1e-10:
                raise ValueError(
                    "The bounds refer to powers of signals so far from zero that they lose every "
                    "digit. Subtract the offsets from the data, or bound other parameters."
                )
        return expanded

    def _penalty_in_user_units(self, start: Fit, model: Model) -> Any:
        return None

    def _adopt(self, fits: list[Fit], task: Task, data: Any) -> None:
        """Warn of what is wrong with the fits, and keep them as the fitted attributes."""
        warn_of_excitation(task, fits)
        for fit in fits:
            warn_of_poor_fit(fit)
        models = [fit.model for fit in fits]
        model = models[0] if len(fits) == 1 else MultiOutput._stack(models)
        self._keep(model._with(flat=task.context.flat), combined_result(fits), fits, data)


def cleaned_task(task: Task, start: Fit) -> Task:
    """Return the task with gaps where a robust fit shows outliers, to choose a structure on."""
    robust = refine_for_loss(start.but(task=task), "huber", LM(n_iterations=20, tolerance=1e-4))
    limit = _OUTLIER * robust_spread(np.concatenate(robust.residuals))
    outliers = [np.abs(residuals) > max(limit, 0.05) for residuals in robust.residuals]
    if not 0 < sum(map(np.count_nonzero, outliers)) < 0.2 * task.n_samples:
        return task
    pairs = zip(outliers, task.records, strict=True)
    return task.with_outputs([np.where(bad, np.nan, y) for bad, (_, y) in pairs])


def combined_result(fits: list[Fit]) -> OptimizeResult:
    """Report the fits of several outputs as one run, in which they are solved in turn."""
    results = [fit.report for fit in fits if fit.report is not None]
    if len(results) == 1:
        return results[0]
    final, first = (np.array([r.history[end] for r in results]) for end in (-1, 0))
    history = [(final[:i].sum() + r.history + first[i + 1 :].sum()) for i, r in enumerate(results)]
    combined = OptimizeResult(
        x=np.concatenate([result.x for result in results]),
        fun=float(np.mean([result.fun for result in results])),
        nfev=sum(result.nfev for result in results),
        nit=sum(result.nit for result in results),
        success=all(result.success for result in results),
        message=" ".join(dict.fromkeys(result.message for result in results)),
        history=np.concatenate(history) / len(results),
    )
    if all("optimum" in result for result in results):
        combined.optimum = float(np.mean([result.optimum for result in results]))
    return combined
