"""The arguments that all estimators share."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

from sysid._core.arguments import is_auto, one_of, whole
from sysid._core.random import seed_sequence
from sysid._core.typing import Seed
from sysid._engine.fitting.bounds import Bounds, check_bounds
from sysid._engine.fitting.losses import LOSSES
from sysid._engine.fitting.solve import Settings
from sysid.estimators._fitted import FittedModel
from sysid.solvers._driver import Callback
from sysid.solvers._frame.base import Runnable
from sysid.solvers._local.least_squares import LM, LS
from sysid.solvers._registry import as_solver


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

    @abstractmethod
    def _fit(self, u: Any, y: Any, groups: Any, callback: Callback | None = None) -> Self:
        """Fit; ``callback`` sees a named solver's best parameters after each iteration."""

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
