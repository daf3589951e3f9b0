"""Moves the state of a user's equations on by one sample, with the input held.

To meet a tolerance, a sample is taken in 1, 2, 4, ... equal steps, until two results agree. Only
the end of the sample counts, so a fast mode costs nothing once it has died out there. The number of
steps changes rarely between close parameters, which keeps differences smooth, and it does not
depend on earlier samples, so a stepper gives just what a whole run gives.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numba import carray, types
from numba.extending import intrinsic, overload, register_jitable

from sysid._core.compiling import OPTIONS, kernel
from sysid._core.typing import Array

#: Takes x, u and the parameters, and writes its result into the last array.
Slope: TypeAlias = Callable[[Array, Array, Array, Array], None]
SLOPE = types.void(*[types.float64[::1]] * 4)
#: Takes u, theta, state, y, the sample time and the number of substeps.
IntegrationLoop: TypeAlias = Callable[[Array, Array, Array, Array, float, int], None]
_CUBE, _TABLE = types.float64[:, :, ::1], types.float64[:, ::1]
ARRAYS = _CUBE, _TABLE, _TABLE, _CUBE
SCRATCH = types.Tuple([*[types.float64[::1]] * 3, _TABLE])
#: Special values of ``substeps``: discrete time, and as many steps as the tolerance needs.
DISCRETE, TO_TOLERANCE = 0, -1

_Function = TypeVar("_Function", bound=Callable[..., Any])
# The error allowed in a sample, as shares of how far each state moves and of its size.
OF_CHANGE, OF_SIZE = 1e-4, 1e-10
# A mode that is this many times faster than the sampling is cheaper with implicit steps.
STIFF = 50.0
# With plenty of steps for each time constant, doubling them divides the error of a smooth solution
# by more than the ratio. If it does not, the equations have a switch, such as friction, and two
# results need only agree to the rough tolerance.
_PLENTY_OF_STEPS, _SMOOTH_ERROR_RATIO, _ROUGH_TOLERANCE = 16, 2.5, 0.1
MOST_SMOOTH, _MOST_EXPLICIT, MOST_STEPS = 8, 256, 1024


# A function with this decorator is compiled when a kernel calls it, and stays Python for equations
# that numba cannot take. Only the loops allocate, so these functions need not count references to
# arrays, which is slow.
_either: Callable[[_Function], _Function] = register_jitable(
    **OPTIONS, _nrt=False, no_cfunc_wrapper=True
)


def _uncounted(array: Array) -> Array:
    """Return a view whose references are not counted. The caller must keep the array alive.

    A user's equations would count them at every call, which takes longer than a short step.
    """
    return array


@overload(_uncounted, strict=False)  # type: ignore[untyped-decorator]
def _uncounted_compiled(array: Any) -> Any:
    return lambda array: carray(_address(array), array.shape)


@intrinsic  # type: ignore[untyped-decorator]
def _address(typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


def smooth_scratch(u: Array, theta: Array, state: Array, y: Array) -> tuple[Array, ...]:
    """Return the work arrays that the smooth loop takes last. Their type is `SCRATCH`."""
    vectors = np.empty(u.shape[1]), np.empty(y.shape[1]), np.empty(len(theta))
    return *vectors, np.empty((7, len(state)))


def smooth_loop(update: Slope, output: Slope) -> Callable[..., None]:
    """Return the simulation loop for the easy cases.

    These are discrete time, a fixed number of substeps, and samples that meet the tolerance within
    `MOST_SMOOTH` steps. A lane turns to NaN at a sample that needs more. The loop is compiled anew
    for each pair of equations, so it is kept short.
    """

    def loop(
        u: Array, theta: Array, state: Array, y: Array, dt: float, substeps: int, scratch: Any
    ) -> None:
        now, out, p = _uncounted(scratch[0]), _uncounted(scratch[1]), _uncounted(scratch[2])
        work = _uncounted(scratch[3])
        coarse, fine, travel, x = work[3], work[4], work[5], work[6]
        for j in range(theta.shape[1]):
            _load(p, theta, j)
            _load(x, state, j)
            most = MOST_SMOOTH if substeps == TO_TOLERANCE else substeps
            for k in range(len(u)):
                # `_load` would take the view u[k], whose references are counted.
                for i in range(len(now)):
                    now[i] = u[k, i, min(j, u.shape[2] - 1)]
                output(x, now, p, out)
                for i in range(len(out)):
                    y[k, i, j] = out[i]
                if substeps == DISCRETE:
                    update(x, now, p, x)
                    continue
                steps, is_done = max(substeps, 1), False
                while steps <= most and not is_done:
                    for i in range(len(x)):
                        coarse[i], fine[i] = fine[i], x[i]
                    _runge_kutta(update, fine, now, p, dt, steps, work)
                    is_done = substeps > 0 or (
                        steps > 1 and _accepted(x, coarse, fine, travel, 15.0)
                    )
                    steps *= 2
                for i in range(len(x)):
                    x[i] = fine[i] if is_done else np.nan
                most *= is_done
            _save(x, state, j)

    return loop


def thorough_loop(
    update: Slope, output: Slope, u: Array, theta: Array, state: Array, y: Array, dt: float
) -> None:
    """Simulate each lane to the tolerance, whatever that takes."""
    n = len(state)
    now, out, p = np.empty(u.shape[1]), np.empty(y.shape[1]), np.empty(len(theta))
    x, work, jacobian = np.empty(n), np.empty((10, n)), np.empty((n, n))
    for j in range(theta.shape[1]):
        _load(p, theta, j)
        _load(x, state, j)
        for k in range(len(u)):
            _load(now, u[k], min(j, u.shape[2] - 1))
            output(x, now, p, out)
            _save(out, y[k], j)
            if not _advanced(update, x, now, p, dt, work, jacobian):
                x[:] = np.nan
        _save(x, state, j)


@cache
def compiled_thorough_loop() -> Callable[..., None]:
    """Return `thorough_loop`, compiled once for all equations.

    It takes long to compile, so it calls the equations by address, and is kept on disk.
    """
    compiled: Any = kernel(thorough_loop)
    if not hasattr(compiled, "compile"):  # numba is switched off
        return thorough_loop
    compiled.compile((*[types.FunctionType(SLOPE)] * 2, *ARRAYS, types.float64))
    compiled.disable_compile()
    return compiled  # type: ignore[no-any-return]


@_either
def _load(vector: Array, table: Array, lane: int) -> None:
    for i in range(len(vector)):
        vector[i] = table[i, lane]


@_either
def _save(vector: Array, table: Array, lane: int) -> None:
    for i in range(len(vector)):
        table[i, lane] = vector[i]


@_either
def _runge_kutta(
    update: Slope, x: Array, u: Array, p: Array, dt: float, steps: int, work: Array
) -> None:
    """Move x on by classic Runge-Kutta steps. ``work[5]`` gets the distance each state travels."""
    trial, slope, total, travel, step = work[0], work[1], work[2], work[5], dt / steps
    for i in range(len(x)):
        travel[i] = 0.0
    for _ in range(steps):
        for i in range(len(x)):
            trial[i], total[i] = x[i], 0.0
        for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
            update(trial, u, p, slope)
            for i in range(len(x)):
                total[i] += weight * slope[i]
                trial[i] = x[i] + reach * step * slope[i]
        for i in range(len(x)):
            x[i] += step / 6.0 * total[i]
            travel[i] += step / 6.0 * abs(total[i])


@_either
def _rosenbrock(
    update: Slope, x: Array, u: Array, p: Array, dt: float, steps: int, work: Array, matrix: Array
) -> None:
    """RODAS3 (Sandu et al. 1997): of order 3, and it damps fast modes at any step."""
    trial, slope, stages, step = work[0], work[1], work[6:9], dt / steps
    for _ in range(steps):
        _linearize(update, x, u, p, work, matrix)
        _first_stages(x, step, slope, matrix, stages, trial)
        for result in (trial, x):
            update(trial, u, p, slope)
            _later_stage(step, slope, matrix, stages, trial, result)


@_either
def _linearize(update: Slope, x: Array, u: Array, p: Array, work: Array, jacobian: Array) -> None:
    """Find the Jacobian at x, and leave the slope there in ``work[1]``."""
    trial, near, far, largest = work[0], work[1], work[2], 0.0
    for i in range(len(x)):
        trial[i], largest = x[i], max(largest, abs(x[i]))
    for j in range(len(x)):
        # Both points lie on one side of x, because a switch often holds a state exactly at itself.
        nudge = 1e-7 * (abs(x[j]) + (1e-3 * largest if largest else 1.0))
        trial[j] = x[j] + nudge
        update(trial, u, p, near)
        trial[j] += nudge
        update(trial, u, p, far)
        for i in range(len(x)):
            jacobian[i, j] = (far[i] - near[i]) / nudge
        trial[j] = x[j]
    update(x, u, p, work[1])


@_either
def _advanced(
    update: Slope, x: Array, u: Array, p: Array, dt: float, work: Array, jacobian: Array
) -> bool:
    """Move x on by one sample, and return whether that succeeded.

    It takes Runge-Kutta steps, or Rosenbrock steps where the equations are stiff.
    """
    coarse, fine, travel, drift = work[3], work[4], work[5], work[9]
    _linearize(update, x, u, p, work, jacobian)
    rate = dt * _fastest_rate(jacobian, work[1], dt, drift)
    if np.isnan(rate):  # the state has left the domain of the equations
        return False
    steps, is_stiff = 1, False
    while 6 * steps < min(rate, STIFF):  # so few steps would be unstable
        steps *= 2
    fewest, disagreement = steps, np.inf
    while steps <= MOST_STEPS:
        if not is_stiff and (rate > STIFF or steps > _MOST_EXPLICIT):
            steps, fewest, is_stiff = 1, 1, True
        for i in range(len(x)):
            coarse[i], fine[i] = fine[i], x[i]
        if is_stiff:
            _rosenbrock(update, fine, u, p, dt, steps, work, jacobian)
            for i in range(len(x)):
                travel[i] = abs(fine[i] - x[i])
        else:
            _runge_kutta(update, fine, u, p, dt, steps, work)
        is_met = steps > fewest and _accepted(x, coarse, fine, travel, 7.0 if is_stiff else 15.0)
        if not (is_met or is_stiff) and steps >= _PLENTY_OF_STEPS * max(rate, 1.0):
            # The equations may have turned stiff within the sample, as a diode's do.
            _linearize(update, fine, u, p, work, jacobian)
            rate = max(rate, dt * _fastest_rate(jacobian, work[1], dt, work[0]))
        before, disagreement = disagreement, _disagreement(x, coarse, fine, drift)
        is_plenty = steps >= _PLENTY_OF_STEPS * (2.0 if is_stiff else max(rate, 1.0))
        is_rough = (
            is_plenty and before < _SMOOTH_ERROR_RATIO * disagreement
        ) or steps == MOST_STEPS
        if is_met or (is_rough and disagreement < _ROUGH_TOLERANCE):
            for i in range(len(x)):
                x[i] = fine[i]
            return True
        steps *= 2
    return False


@_either
def _accepted(x: Array, coarse: Array, fine: Array, travel: Array, ratio: float) -> bool:
    """Tell whether the coarse and the fine result agree. If so, improve ``fine`` in place.

    The error of ``fine`` is estimated as their difference over ``ratio`` (Richardson
    extrapolation).
    """
    largest = 0.0
    for i in range(len(x)):
        largest = max(largest, abs(x[i]), travel[i])
    for i in range(len(x)):
        # A state at zero has the rounding errors of the others.
        allowed = OF_CHANGE * travel[i] + OF_SIZE * (abs(x[i]) + 1e-4 * largest)
        if not abs(fine[i] - coarse[i]) <= ratio * allowed < np.inf:
            return False
    for i in range(len(x)):
        fine[i] += (fine[i] - coarse[i]) / ratio
    return True


@_either
def _disagreement(x: Array, coarse: Array, fine: Array, drift: Array) -> float:
    """Return the difference of two results, as a share of how far the state moves in the sample."""
    difference, move = 0.0, 1e-300
    for i in range(len(x)):
        difference += abs(fine[i] - coarse[i])
        move += abs(fine[i] - x[i]) + abs(drift[i])
    return float(difference / move)


@_either
def _fastest_rate(jacobian: Array, slope: Array, dt: float, drift: Array) -> float:
    """Estimate the Jacobian's spectral radius. ``drift`` gets the likely change of each state.

    The estimate uses the traces of the Jacobian and of its square, which do not depend on the
    units of the states.
    """
    trace, square, total = 0.0, 0.0, 0.0
    for i in range(len(slope)):
        trace, total = trace + jacobian[i, i], total + slope[i]
        drift[i] = dt * slope[i] / (1.0 + dt * abs(jacobian[i, i]))
        for j in range(len(slope)):
            square += jacobian[i, j] * jacobian[j, i]
    if not np.isfinite(total):
        return np.nan
    rate = max(abs(trace) / len(slope), np.sqrt(abs(square)))
    return float(rate) if np.isfinite(rate) else 0.0


@_either
def _first_stages(
    x: Array, step: float, slope: Array, matrix: Array, stages: Array, trial: Array
) -> None:
    """Take the first two stages of RODAS3, and put the point of the third into ``trial``.

    ``matrix`` holds the Jacobian, and becomes the inverse of 2 / step - Jacobian.
    """
    n = len(x)
    for i in range(n):
        for j in range(n):
            matrix[i, j] = (i == j) * 2.0 / step - matrix[i, j]
    _invert(matrix, trial)
    for stage in range(2):
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += matrix[i, j] * (slope[j] + (4.0 * stages[0, j] / step if stage else 0.0))
            stages[stage, i] = total
    for i in range(n):
        trial[i], stages[2, i] = x[i] + 2.0 * stages[0, i], 0.0


@_either
def _later_stage(
    step: float, slope: Array, inverse: Array, stages: Array, trial: Array, result: Array
) -> None:
    """Take the third or the fourth stage of RODAS3.

    ``result`` gets the point of the fourth stage in the first case, and the new state in the
    second.
    """
    for j in range(len(slope)):
        slope[j] += (stages[0, j] - stages[1, j] - 8.0 / 3.0 * stages[2, j]) / step
    for i in range(len(slope)):
        total = 0.0
        for j in range(len(slope)):
            total += inverse[i, j] * slope[j]
        stages[2, i], result[i] = total, trial[i] + total


@_either
def _invert(matrix: Array, pivots: Array) -> None:
    """Gauss-Jordan elimination in place. A call of LAPACK takes far longer for a few states."""
    n = len(matrix)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(matrix[i, k]) > abs(matrix[best, k]) else best
        pivots[k], scale = best, 1.0 / matrix[best, k]
        for j in range(n):
            matrix[best, j], matrix[k, j] = matrix[k, j], matrix[best, j]
        matrix[k, k] = 1.0
        for j in range(n):
            matrix[k, j] *= scale
        for i in range(n):
            if i != k:
                share, matrix[i, k] = matrix[i, k], 0.0
                for j in range(n):
                    matrix[i, j] -= share * matrix[k, j]
    for k in range(n - 1, -1, -1):
        other = int(pivots[k])
        for i in range(n):
            matrix[i, k], matrix[i, other] = matrix[i, other], matrix[i, k]
