"""The one ``fit`` that all families share: records, structure, objective, solver, model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy.optimize import OptimizeResult

from sysid._random import seed_sequence
from sysid._typing import Mask, Seed
from sysid.estimators import _diagnosis
from sysid.estimators._arguments import is_auto, one_of, whole
from sysid.estimators._bounds import Bounds, check_bounds, for_output, limits
from sysid.estimators._fitted import FittedModel
from sysid.estimators._losses import LOSSES, robust_spread
from sysid.estimators._refine import Fit, refine_for_loss
from sysid.estimators._solve import Settings, solve_fit
from sysid.estimators._task import Task
from sysid.estimators._threads import single_threaded
from sysid.models._model import Model
from sysid.models._multi_output import MultiOutput
from sysid.solvers._base import Runnable
from sysid.solvers._driver import Callback
from sysid.solvers._least_squares import LM, LS
from sysid.solvers._registry import as_solver

# A residual of this many robust standard deviations is an outlier.
_OUTLIER = 5.0


@dataclass(eq=False, repr=False)
class Estimator(FittedModel, ABC):
    """The arguments and methods that every estimator has.

    Parameters
    ----------
    solver
        "auto" is least squares where the model is linear in its parameters, and otherwise
        Levenberg-Marquardt from good starts. A name from `sysid.solvers.available`, in any
        letter case, or a solver object really does the search.
    loss
        "squared", "absolute", "huber" (squared, but linear for outliers) or "max".
    bounds
        One ``(lower, upper)`` for all parameters, or a mapping by the names in
        ``model_.parameters``. None leaves a side open.
    initial_state
        "estimate" fits each record's unknown start or leaves those samples out. With "rest",
        every signal is zero before the first sample and every sample counts.
    max_evaluations
        The solver's budget for each restart.
    polish
        Whether to refine a named solver's result with a local method.
    n_restarts, n_jobs
        How many independent searches to take the best of, and how many to run at once.
    random_state
        Seeds the solver. The result does not depend on ``n_jobs``.
    verbose
        Whether to show a progress bar.
    dt
        The sample time, which the model keeps.

    Attributes
    ----------
    model_ : Model
    result_ : OptimizeResult
        ``x`` (the values of ``model_.parameters``), ``fun`` (the mean loss in the user's units,
        with any ridge penalty), ``history`` (the best cost after each evaluation), ``nfev``,
        ``success`` and ``message``. After a named solver, ``optimum`` is the cost of "auto".
    standard_errors_ : dict
        For each parameter; infinite for one that the data does not determine.
    """

    _: KW_ONLY
    solver: str | Runnable = "auto"
    loss: Literal["squared", "absolute", "huber", "max"] = "squared"
    bounds: Bounds = None
    initial_state: Literal["estimate", "rest"] = "estimate"
    max_evaluations: int | None = None
    polish: bool = False
    n_restarts: int = 1
    n_jobs: int | None = None
    random_state: Seed = None
    verbose: bool = False
    dt: float | None = None

    #: Whether all outputs share one model, so that they can feed each other.
    _joint_outputs: ClassVar[bool] = False
    #: The starts by output. A study sets this, so that its runs on one data set share them.
    _starts: dict[tuple[str, ...], Fit] | None = field(default=None, init=False)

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
        return np.ones(len(model._theta), dtype=bool)

    def set_params(self, **params: Any) -> Self:
        """Set arguments. ``solver__population_size`` works on a solver that is given by name."""
        solver = params.get("solver", self.solver)
        if any(key.startswith("solver__") for key in params) and isinstance(solver, str):
            if is_auto(solver.lower()):
                raise ValueError("solver='auto' has no settings; name a solver to set them.")
            params["solver"] = as_solver(solver)
        return super().set_params(**params)  # type: ignore[no-any-return]

    def fit(self, u: Any, y: Any, groups: Any = None) -> Self:
        """Identify a model.

        Parameters
        ----------
        u, y
            Inputs (T,) or (T, inputs) and outputs (T,) or (T, outputs), as arrays, Series or
            DataFrames; or a list of these for each, one an experiment. NaN in ``y`` is a gap,
            and NaN in ``u`` splits the record.
        groups
            A label a row, to mark several experiments in one array.
        """
        return self._fit(u, y, groups)

    def _fit(self, u: Any, y: Any, groups: Any, callback: Callback | None = None) -> Self:
        """Fit; ``callback`` sees a named solver's best parameters after each iteration."""
        settings = self._settings(callback)
        data, task = self._read(u, y, groups)
        with single_threaded():
            fits = self._fit_outputs(task, settings)
            self._adopt(fits, task, data)
        return self

    def _settings(self, callback: Callback | None = None) -> Settings:
        auto = isinstance(self.solver, str) and is_auto(self.solver.lower())
        solver, loss = None if auto else as_solver(self.solver), one_of(self.loss, "loss", LOSSES)
        if isinstance(solver, LS) and loss != "squared":
            raise ValueError(f"LS needs the squared loss, not {loss!r}; use solver='auto'.")
        if isinstance(solver, LM) and loss in ("absolute", "max"):
            raise ValueError(f"LM needs a smooth loss, not {loss!r}; use solver='auto'.")
        check_bounds(self.bounds)
        budget = self.max_evaluations
        if budget is not None:
            budget = whole(
                int(budget) if isinstance(budget, float) and budget % 1 == 0 else budget,
                "max_evaluations",
                1,
            )
        restarts, seed = whole(self.n_restarts, "n_restarts", 1), seed_sequence(self.random_state)
        return Settings(
            solver,
            loss,
            budget,
            self.polish,
            restarts,
            self.n_jobs,
            bool(self.verbose),
            seed,
            callback,
        )

    def _fit_outputs(self, task: Task, settings: Settings) -> list[Fit]:
        task = self._prepare(task)
        if isinstance(settings.solver, LS) and not self._is_linear(task):
            raise ValueError(
                f"LS needs a model that is linear in its parameters, which that of this "
                f"{type(self).__name__} is not; use solver='auto' or 'LM'."
            )
        if self._joint_outputs or task.n_outputs == 1:
            return [self._fit_task(task, self.bounds, settings)]
        names = task.context.output_names
        return [
            self._fit_task(task.output(index), for_output(self.bounds, name, names), settings)
            for index, name in enumerate(names)
        ]

    def _fit_task(self, task: Task, bounds: Bounds, settings: Settings) -> Fit:
        if task.output_is_constant and (model := self._constant(task)) is not None:
            return solve_fit(Fit(model, task, np.zeros(len(model._theta), dtype=bool)), settings)
        starts, outputs = {} if self._starts is None else self._starts, task.context.output_names
        if outputs not in starts:
            starts[outputs] = self._first_fit(task, bounds, settings.loss)
        return solve_fit(starts[outputs], settings)

    def _first_fit(self, task: Task, bounds: Bounds, loss: str) -> Fit:
        start = self._identify(task)
        if loss in ("huber", "absolute"):
            start = self._identify_without_outliers(task, start)
        if start.task is not task:
            start = start.but(task=task)
        return start if bounds is None else self._bounded(start, bounds)

    def _identify_without_outliers(self, task: Task, start: Fit) -> Fit:
        """Choose the structure again without the samples that a robust fit shows to be outliers."""
        robust = refine_for_loss(start.but(task=task), "huber", LM(n_iterations=20, tolerance=1e-4))
        limit = _OUTLIER * robust_spread(np.concatenate(robust.residuals))
        outliers = [np.abs(residuals) > max(limit, 0.05) for residuals in robust.residuals]
        if not 0 < sum(map(np.count_nonzero, outliers)) < 0.2 * task.n_samples:
            return start
        cleaned = [
            np.where(bad, np.nan, y) for bad, (_, y) in zip(outliers, task.records, strict=True)
        ]
        return self._identify(task.with_outputs(cleaned))

    def _bounded(self, start: Fit, bounds: Bounds) -> Fit:
        """Move a start into the user's units, in which bounds are a box."""
        model = start.model._in_user_units(expand=True)
        free, (lower, upper) = self._free_in_user_units(model), limits(bounds, model)
        if start.limits is not None:
            lower, upper = np.maximum(lower, start.limits[0]), np.minimum(upper, start.limits[1])
        if not isinstance(bounds, Sequence | np.ndarray):  # a named bound also frees a convention
            free |= (model._theta < lower) | (model._theta > upper)
        theta = np.where(free, np.clip(model._theta, lower, upper), model._theta)
        lower, upper = np.where(free, lower, theta), np.where(free, upper, theta)
        return start.but(
            model=model._with(theta),
            free=free & (lower < upper),
            limits=(lower, upper),
            hidden=(),
            penalty=self._penalty_in_user_units(start, model),
        )

    def _penalty_in_user_units(self, start: Fit, model: Model) -> Any:
        return None

    def _adopt(self, fits: list[Fit], task: Task, data: Any) -> None:
        """Warn of what is wrong with the fits, and keep them as the fitted attributes."""
        _diagnosis.warn_of_excitation(task, fits)
        for fit in fits:
            _diagnosis.warn_of_poor_fit(fit)
        models = [fit.model for fit in fits]
        model = models[0] if len(fits) == 1 else MultiOutput._stack(models)
        self._keep(model._with(flat=task.context.flat), _combined(fits), fits, data)


def _combined(fits: list[Fit]) -> OptimizeResult:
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
