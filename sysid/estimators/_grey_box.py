"""Estimation of the parameters of the user's own equations."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid._typing import Array
from sysid.estimators._base import FamilyEstimator
from sysid.estimators._bounds import Bounds, interval, limits
from sysid.estimators._diagnosis import require_samples
from sysid.estimators._refine import Fit, refine
from sysid.estimators._solve import Settings, explore, solve_fit
from sysid.estimators._task import Task
from sysid.models._grey_box import GreyBox
from sysid.models._model import Model
from sysid.models._user_equations import Equation
from sysid.solvers._least_squares import LM

# The global searches see this many samples; their results are refined on all.
_SEARCH_SAMPLES = 6000


@dataclass(eq=False, repr=False)
class GreyBoxEstimator(FamilyEstimator):
    """Fits the parameters of state equations that you write, and each record's first state.

    ``solver="auto"`` makes short global searches inside the ranges, and refines their results
    and the starting values by Levenberg-Marquardt.

    Parameters
    ----------
    update, output, n_states, continuous, substeps, state_guess
        As for `sysid.models.GreyBox`.
    parameters
        For each name a range ``(lower, upper)``, a starting value, or both as
        ``(start, lower, upper)``. ``bounds`` can give ranges too.
    fixed
        The names of parameters that keep their starting values.

    The other arguments and the attributes are those of `Estimator`.
    """

    update: Equation
    output: Equation
    parameters: Mapping[str, float | Sequence[float]]
    n_states: int
    continuous: bool = False
    substeps: int = 4
    state_guess: ArrayLike | None = None
    fixed: Collection[str] = ()

    _joint_outputs = True
    _takes_time_series = True

    def _constant(self, task: Task) -> Model | None:
        return None

    def _ranges(self) -> Array:
        """Return the rows start, lower and upper."""
        if not isinstance(self.parameters, Mapping) or not self.parameters:
            raise ValueError("parameters must map each name to a value or a range.")
        fixed = [self.fixed] if isinstance(self.fixed, str) else list(self.fixed)
        if unknown := [name for name in fixed if name not in self.parameters]:
            raise ValueError(
                f"fixed names {unknown}, but the parameters are {list(self.parameters)}."
            )
        return np.array(
            [_range(name, given, name in fixed) for name, given in self.parameters.items()]
        ).T

    def _identify(self, task: Task) -> Fit:
        start, lower, upper = self._ranges()
        model = GreyBox(
            self.update,
            self.output,
            dict(zip(self.parameters, start, strict=True)),
            self.n_states,
            continuous=self.continuous,
            substeps=self.substeps,
            state_guess=self.state_guess,
            dt=self.dt,
            input_names=task.context.input_names,
        )
        if (outputs := len(model.output_names)) != task.n_outputs:
            raise ValueError(
                f"output returns {outputs} value(s), but y has {task.n_outputs} column(s)."
            )
        if self.bounds is not None:
            more = limits(self.bounds, model)
            pinned = lower == upper
            lower, upper = (
                np.where(pinned, lower, np.maximum(lower, more[0])),
                np.where(pinned, upper, np.minimum(upper, more[1])),
            )
            if (lower > upper).any():
                raise ValueError(
                    f"bounds leave no room for {list(self.parameters)[np.argmax(lower > upper)]!r}."
                )
        # Differences need a size for a parameter that may pass through zero.
        sizes = np.where(
            np.isfinite(upper - lower) & (lower < upper),
            1e-3 * (upper - lower),
            model._structure.sizes,
        )
        sizes = np.where(lower > 0, np.minimum(sizes, lower), sizes)
        structure = replace(model._structure, sizes=tuple(sizes.tolist()))
        require_samples(task, int((lower < upper).sum()), 0)
        fitted = task.model(GreyBox, structure, np.clip(start, lower, upper), model._scaling)
        return Fit(fitted, task, lower < upper, limits=(lower, upper))

    def _fit_task(self, task: Task, bounds: Bounds, settings: Settings) -> Fit:
        start = self._identify(task)
        if start.size and not isinstance(settings.solver, LM):
            rough = start.but(task=task.excerpt(_SEARCH_SAMPLES, 3))
            candidates = [
                rough,
                *explore(rough, replace(settings, n_restarts=1 + settings.n_restarts)),
            ]
            refined = [refine(fit.but(task=task), 40) for fit in candidates]
            start = min(refined, key=lambda fit: fit.cost)
        return solve_fit(
            start, replace(settings, n_restarts=1) if settings.solver is None else settings
        )


def _range(name: str, given: Any, fixed: bool) -> tuple[float, float, float]:
    values = list(given) if np.ndim(given) else [given, None, None]
    if len(values) not in (2, 3):
        raise ValueError(
            f"The parameter {name!r} must be a value, (lower, upper) or (start, lower, upper), "
            f"not {given!r}."
        )
    lower, upper = interval(values[-2:], f"The range of {name!r}")
    if len(values) == 3:
        start = interval([values[0]] * 2, f"The value of {name!r}")[0]
    elif fixed and lower < upper:
        raise ValueError(f"The parameter {name!r} is fixed, so it needs a value.")
    elif np.isfinite(upper - lower):
        start = np.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
    else:
        start = np.clip(1.0, lower, upper)
    if not (lower <= start <= upper and np.isfinite(start)):
        raise ValueError(f"The value of {name!r}, {start}, is outside ({lower}, {upper}).")
    return (start, start, start) if fixed else (start, lower, upper)
