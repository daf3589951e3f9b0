"""The solvers on any function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from sysid._core.typing import Array, Mask, Seed
from sysid.solvers._driver import Callback, checked_box, solve
from sysid.solvers._frame.base import Runnable
from sysid.solvers._frame.constraints import as_constraints
from sysid.solvers._frame.function_objective import FunctionObjective
from sysid.solvers._frame.objective import INFEASIBLE
from sysid.solvers._local.least_squares import LM, LS
from sysid.solvers._registry import as_solver

_LARGEST_BOUND = 1e300  # leaves room for the sums and differences of points


def minimize(
    function: Callable[[Array], ArrayLike],
    bounds: ArrayLike | Bounds,
    solver: str | Runnable = "L-SHADE",
    *,
    max_evaluations: int | None = None,
    vectorized: bool = False,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    random_state: Seed = None,
    callback: Callback | None = None,
) -> OptimizeResult:
    """Minimise a function in a box.

    Parameters
    ----------
    function : callable
        Maps a point of shape (d,) to its cost. A NaN or infinite cost loses to any other.
    bounds : sequence of (lower, upper), or scipy.optimize.Bounds
        One finite pair for each variable. Equal bounds fix a variable.
    solver : str or object
        A name from `available` in any letter case, a solver with its settings, or any object
        with a method ``run(problem, rng)``.
    max_evaluations : int, optional
        The run ends at this or at the solver's ``n_iterations``, whichever comes first. With
        neither, it is 2,000 for each variable and at least 10,000.
    vectorized : bool
        Whether the function and the constraints take (n, d) points and return n rows.
    constraints : constraint or sequence of constraints
        Functions ``g`` with ``g(x) <= 0``, or SciPy's ``NonlinearConstraint``,
        ``LinearConstraint`` or ``{"type": "ineq", "fun": f}`` with ``f(x) >= 0``. A feasible
        point beats any other, and of two others the smaller violation wins. ``function`` is not
        called at an infeasible point, which still counts as an evaluation.
    integrality : array of bool, optional
        Which variables take whole numbers only.
    random_state : int or Generator, optional
        The same seed gives the same result.
    callback : callable, optional
        Called after each iteration with an ``OptimizeResult`` of the best ``x`` and ``fun`` so
        far, ``nfev`` and ``nit``. Return True or raise ``StopIteration`` to stop the run.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``, ``fun``, ``nfev``, ``nit``, ``message``; ``history``, the best cost after each
        evaluation; with constraints, ``constraint_violation``; and what the solver adds.
        ``success`` is False if no feasible point had a finite cost, if the callback stopped the
        run, or if a local solver ran out of budget. It does not prove a minimum global.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, with the result so far as its attribute ``result``.

    Examples
    --------
    >>> result = minimize(lambda x: (x[0] - 1) ** 2 + abs(x[1]), [(-5, 5)] * 2, random_state=0)
    >>> round(result.fun, 6)
    0.0
    """
    require_callables(function, callback)
    solver = general_solver(solver)
    objective, lower, upper = pose(function, bounds, vectorized, constraints, integrality)
    try:
        result = solve(
            objective,
            lower,
            upper,
            solver,
            max_evaluations=max_evaluations,
            random_state=random_state,
            callback=None if callback is None else lambda now: callback(_decoded(now, objective)),
        )
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "result"):
            _decoded(interrupt.result, objective)
        raise
    return _decoded(result, objective)


def require_callables(function: object, callback: object) -> None:
    """Refuse a function or a callback that cannot be called."""
    if not callable(function):
        raise TypeError(f"function must be callable, not {function!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}.")


def pose(
    function: Callable[..., ArrayLike],
    bounds: ArrayLike | Bounds,
    vectorized: bool,
    constraints: Any,
    integrality: ArrayLike | None,
) -> tuple[FunctionObjective, Array, Array]:
    """Return the objective and the box that a solver sees."""
    lower, upper = _read_bounds(bounds)
    integers = _read_integrality(integrality, len(lower))
    if integers is not None:
        lower, upper = _rounding_box(lower, upper, integers)
    rules = as_constraints(constraints, vectorized)
    return FunctionObjective(function, vectorized, rules, integers), lower, upper


def general_solver(solver: str | Runnable) -> Runnable:
    """Return the solver, unless it works only in estimators."""
    solver = as_solver(solver)
    if isinstance(solver, LS | LM):
        raise ValueError(
            f"{type(solver).__name__} needs a model's residuals, so it works only in estimators. "
            "For a function, use 'L-SHADE', 'CMA-ES' or 'Nelder-Mead'."
        )
    return solver


def _read_bounds(bounds: Any) -> tuple[Array, Array]:
    if isinstance(bounds, Bounds):
        bounds = np.column_stack([bounds.lb, bounds.ub])
    expected = "bounds must be one (lower, upper) pair for each variable, such as [(-1, 1)] * 3"
    try:
        pairs = np.array(bounds, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}, not {bounds!r}.") from error
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"{expected}, not of shape {pairs.shape}.")
    if not (finite := (np.abs(pairs) < _LARGEST_BOUND).all(axis=1)).all():
        raise ValueError(
            f"The bounds of variable {finite.argmin()} must be finite numbers, "
            f"below {_LARGEST_BOUND:g} in size."
        )
    return checked_box(pairs[:, 0], pairs[:, 1])


def _read_integrality(integrality: ArrayLike | None, dimension: int) -> Mask | None:
    if integrality is None:
        return None
    flags = np.asarray(integrality)
    if flags.shape not in ((), (dimension,)) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"integrality must be True or False for each of the {dimension} variables, "
            f"not {integrality!r}."
        )
    return np.broadcast_to(flags.astype(bool), dimension)


def _rounding_box(lower: Array, upper: Array, integers: Mask) -> tuple[Array, Array]:
    """Give every whole number within the bounds an equal share of the box."""
    first, last = np.ceil(lower), np.floor(upper)
    if (empty := integers & (first > last)).any():
        j = int(empty.argmax())
        raise ValueError(f"No integer lies in the bounds ({lower[j]}, {upper[j]}) of variable {j}.")
    return (
        np.where(integers, np.nextafter(first - 0.5, first), lower),
        np.where(integers, np.nextafter(last + 0.5, last), upper),
    )


def _decoded(result: OptimizeResult, objective: FunctionObjective) -> OptimizeResult:
    """Turn what the solver saw into the user's terms, in place."""
    result.x = objective.decode(result.x)
    if objective.constraints and result.nfev:
        _mark_infeasible(result, float(objective.violations(result.x[None])[0]))
    if "optima" in result:
        optima = objective.decode(result.optima)
        distinct = np.sort(np.unique(optima, axis=0, return_index=True)[1])
        kept = distinct[objective.violations(optima[distinct]) == 0] if len(optima) else distinct
        result.optima, result.optima_fun = optima[kept], result.optima_fun[kept]
    return result


def _mark_infeasible(result: OptimizeResult, violation: float) -> None:
    result.constraint_violation = violation
    if violation > 0:
        result.fun = np.inf
    if "history" in result:
        result.history[result.history >= INFEASIBLE] = np.inf
        if violation > 0:
            result.success = False
            result.message += f" No feasible point was found; x violates by {violation:.3g}."
