"""Local fits: from a start to the nearest minimum, for any loss."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sysid._core.typing import Array, Mask
from sysid._engine.data.task import Task
from sysid._engine.fitting.losses import Loss, robust_spread
from sysid._engine.fitting.objective import SimulationError
from sysid.models._base.structure import lane
from sysid.models._blocks.chain import Chain
from sysid.models._blocks.filter import Filter, stabilized
from sysid.models._model import Model
from sysid.solvers._driver import solve
from sysid.solvers._frame.objective import Quadratic
from sysid.solvers._local.least_squares import LM

# Huber's constant, for 95% efficiency on Gaussian noise.
_HUBER = 1.345


@dataclass(frozen=True, eq=False)
class Fit:
    """A model on its way: which parameters may move, within what limits, and how well it does."""

    model: Model
    task: Task
    free: Mask
    hidden: tuple[Array, ...] = ()
    loss: Loss = field(default_factory=Loss)
    penalty: Quadratic | None = None
    #: The lowest and highest value of each parameter.
    limits: tuple[Array, Array] | None = None
    result: OptimizeResult | None = None
    #: The result as the user reads it, once the fit is final.
    report: OptimizeResult | None = None
    #: The squared cost of x, if the model is linear in its parameters.
    curvature: Quadratic | None = None

    @classmethod
    def of(cls, model: Model, task: Task) -> "Fit":
        """Return a start in which every parameter is free."""
        return cls(model, task, np.ones(len(model.theta), dtype=bool))

    @classmethod
    def fixed(cls, model: Model, task: Task) -> "Fit":
        return cls(model, task, np.zeros(len(model.theta), dtype=bool))

    @cached_property
    def objective(self) -> SimulationError:
        return SimulationError(self.model, self.task, self.free, self.loss, self.penalty)

    @cached_property
    def x(self) -> Array:
        return self.objective.start(self.hidden)

    @cached_property
    def cost(self) -> float:
        if self.result is not None:
            return float(self.result.fun)
        return float(self.objective.costs(self.x[None])[0]) if self.objective.count else np.inf

    @property
    def size(self) -> int:
        """The number of fitted parameters."""
        return int(self.free.sum())

    @cached_property
    def residuals(self) -> list[Array]:
        return self.objective.residuals(self.x)

    def but(self, **changes: Any) -> "Fit":
        """Return a start that differs from this fit, and so has no result yet."""
        if "task" in changes and "hidden" not in changes:
            changes["hidden"] = ()
        return replace(self, result=None, **changes)

    def on(self, task: Task) -> "Fit":
        """Return this fit if it was made on the task, and else a start there."""
        return self if task is self.task else self.but(task=task)

    def box(self, dimension: int) -> tuple[Array, Array]:
        """Return the limits of x."""
        lower, upper = np.full(dimension, -np.inf), np.full(dimension, np.inf)
        if self.limits is not None:
            lower[: self.size], upper[: self.size] = (side[self.free] for side in self.limits)
        return lower, upper

    def at(self, objective: SimulationError, x: Array, result: OptimizeResult | None) -> "Fit":
        """Return the fit at a point of an objective."""
        model = self.model._with(objective.theta(x[None])[:, 0])
        hidden = tuple(objective.hidden(x, index) for index in range(len(objective.stretches)))
        return replace(self, model=model, hidden=hidden, result=result)


def descend(fit: Fit, solver: LM, objective: SimulationError | None = None, **options: Any) -> Fit:
    """Run Levenberg-Marquardt once."""
    objective = objective or fit.objective
    start = objective.start(fit.hidden)
    if not (objective.count and len(start) and np.isfinite(start).all()):
        return fit
    box = fit.box(len(start))
    result = solve(objective, *box, solver, start=start, random_state=0, **options)
    return fit.at(objective, result.x, result)


def refine(fit: Fit, iterations: int = 15, tolerance: float = 1e-5, **options: Any) -> Fit:
    """Return the nearest minimum of the fit's own smooth loss, stable if the task wants that."""
    return refine_with(fit, LM(n_iterations=iterations, tolerance=tolerance), **options)


def refine_with(fit: Fit, solver: LM, **options: Any) -> Fit:
    """As `refine`, with the solver's settings given."""
    chain = fit.model.structure
    if not (fit.task.stable and isinstance(chain, Chain)):
        return descend(fit, solver, **options)
    # A search that may not cross the edge of stability sticks to it, so it is checked afterwards.
    loose = SimulationError(fit.model, fit.task, fit.free, fit.loss, fit.penalty, stable=False)
    fit = descend(fit, solver, loose, **options)
    if chain.stable(lane(fit.model.theta))[0]:
        return fit
    return descend(_with_poles_within(fit, 1.0, solver, **options), solver, **options)


def _with_poles_within(fit: Fit, radius: float, solver: LM, **options: Any) -> Fit:
    """Move the poles of a chain inside a radius, and fit all else around them."""
    chain, theta, free = fit.model.structure, np.array(fit.model.theta), fit.free.copy()
    assert isinstance(chain, Chain)
    for block, place, _ in chain.layout:
        if isinstance(block, Filter):
            a = theta[place][: block.na]
            if (moved := stabilized(a, radius)) is not a:
                a[:], free[place][: block.na] = moved, False
    theta = theta if fit.limits is None else np.clip(theta, *fit.limits)
    held = descend(fit.but(model=fit.model._with(theta), free=free), solver, **options)
    return replace(held, free=fit.free)


def without_idle_integrator(fit: Fit) -> Fit:
    """Pull a pole back from the unit circle if the data does not need it there.

    A surplus pole can end there beside a zero, and stand in for the offset by its initial state.
    The cost is then fine, but the steady state is arbitrary.
    """
    radius, chain = np.exp(-1.0 / fit.task.typical_length), fit.model.structure
    if not (
        isinstance(chain, Chain)
        and fit.task.stable
        and fit.objective.n_hidden
        and fit.loss.is_smooth
    ):
        return fit
    denominators = [fit.model.theta[p][: b.na] for b, p, _ in chain.layout if isinstance(b, Filter)]
    if all(stabilized(a, radius) is a for a in denominators):
        return fit
    pulled = _with_poles_within(fit, radius**10, LM(n_iterations=40))
    return pulled if pulled.cost < fit.cost * (1.0 + 12.0 / fit.objective.count) + 1e-20 else fit


def refine_for_loss(fit: Fit, name: str, solver: LM, **options: Any) -> Fit:
    """Minimise a named loss. One with corners is approached through ever sharper smooth ones."""
    if name == "squared":
        return refine_with(fit.but(loss=Loss()), solver, **options)
    stage_solver = LM(n_iterations=60, tolerance=max(solver.tolerance, 1e-7))
    for stage in range(8):
        residuals = np.concatenate(fit.residuals)
        loss = _stand_in(name, stage, residuals)
        if not np.isfinite(loss.scale) or (
            loss.name == fit.loss.name == "huber" and abs(loss.scale / fit.loss.scale - 1) < 0.02
        ):
            break
        fit = refine_with(fit.but(loss=loss), stage_solver, **options)
    if name == "huber":
        return refine_with(fit.but(), solver, **options)
    exact = fit.but(loss=Loss(name))
    result = ending_at(fit.result, exact.cost)
    result.success |= options.get("max_evaluations") is None  # a stage's own limit is no failure
    return replace(exact, result=result)


def _stand_in(name: str, stage: int, residuals: Array) -> Loss:
    if name == "max":
        return Loss("p-norm", max(float(np.nanmax(np.abs(residuals))), 1e-13), 4.0 * 3.0**stage)
    if name == "huber":
        return Loss("huber", _HUBER * robust_spread(residuals))
    return Loss("rounded absolute", robust_spread(residuals) / 3.0**stage)


def ending_at(result: OptimizeResult | None, cost: float) -> OptimizeResult:
    """Return a result whose costs are scaled to end at ``cost``."""
    assert result is not None
    return scaled_result(result, cost / result.fun if 0 < result.fun < np.inf else 1.0)


def scaled_result(result: OptimizeResult, factor: float) -> OptimizeResult:
    """Return a result with its costs in other units."""
    costs = {key: factor * result[key] for key in ("fun", "history", "optimum") if key in result}
    return OptimizeResult(result | costs)
