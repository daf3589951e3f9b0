"""The continuous-time system that gives a discrete one when it is sampled with its input held."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from sysid._core.typing import Array
from sysid.models._analysis.linear import Matrices, check_state_count
from sysid.models._base.composite import Parallel
from sysid.models._base.model import BaseModel
from sysid.models._base.structure import Structure, lane

# A pole below this is a delay of one sample; rounding moves a repeated pole at 0 about so far.
_DELAY_POLE = 1e-4
# At this order, the phase of a Pade filter is within 1 degree of the dead time's phase, up to a
# phase lag of 230 degrees.
_PADE_ORDER = 4
_ROUNDING = 1e-10

#: Maps (input, lag) to the columns of B and D for that delayed input, joined into one vector.
Taps = dict[tuple[int, int], Array]
#: A linear family that is defined in continuous time registers a function for its structure here.
#: The function takes the structure and ``theta``, and returns the continuous system in the model's
#: coordinates, with time in samples.
CONTINUOUS_FORMS: dict[type[Structure], Callable[[Any, Array], Matrices]] = {}


def own_continuous(model: BaseModel, dt: float) -> Matrices | None:
    """Return the system in the user's units, if the model is defined in continuous time."""
    from scipy.linalg import block_diag  # slow to import

    structure, scaling = model.structure, model.scaling
    layout = (structure if isinstance(structure, Parallel) else Parallel((structure,))).layout
    if not all(type(part) in CONTINUOUS_FORMS for part, *_ in layout):
        return None
    systems = [CONTINUOUS_FORMS[type(part)](part, model.theta[p]) for part, p, _ in layout]
    A, B, C, D = zip(*systems, strict=True)
    return Matrices(
        block_diag(*A) / dt,
        np.vstack(B) / scaling.u_scale / dt,
        lane(scaling.y_scale) * block_diag(*C),
        lane(scaling.y_scale) * np.vstack(D) / scaling.u_scale,
    )


def to_continuous(system: Matrices, dt: float) -> Matrices:
    """Return the continuous system that gives ``system`` when it is sampled with its input held.

    Poles at 0 have no logarithm. They are delays of the inputs, and become Pade filters.
    """
    from scipy.linalg import block_diag  # slow to import

    A, C, taps = _without_delays(system)
    n, width = len(A), system.B.shape[1]
    rates, integral = _logarithm(A, dt)
    filters = [pade(lag * dt) for _, lag in taps]
    check_state_count(n + sum(len(pade_filter.A) for pade_filter in filters))
    columns = np.reshape(list(taps.values()), (len(taps), n + len(C))).T
    into, through = np.linalg.solve(integral, columns[:n]), columns[n:]
    delay = Matrices(*(block_diag(np.empty((0, 0)), *(f[i] for f in filters)) for i in range(4)))
    chosen = np.eye(width)[[channel for channel, _ in taps]]
    return Matrices(
        np.block([[rates, into @ delay.C], [np.zeros((len(delay.A), n)), delay.A]]),
        np.vstack([into @ delay.D, delay.B]) @ chosen,
        np.hstack([C, through @ delay.C]),
        through @ delay.D @ chosen,
    )


def _without_delays(system: Matrices) -> tuple[Array, Array, Taps]:
    """Return A and C of the modes that are no delays, and how past inputs drive them."""
    from scipy.linalg import schur

    A, B, C, D = system
    n = len(A)
    if n and np.abs(np.linalg.eigvals(A)).min() <= _DELAY_POLE:
        A, basis, n = schur(A, sort=lambda real, imag: np.hypot(real, imag) > _DELAY_POLE)
        B, C = basis.T @ B, C @ basis
    modes, outputs, line, delayed = A[:n, :n], C[:, :n], A[n:, n:], np.vstack([A[:n], C])[:, n:]
    taps: Taps = defaultdict(lambda: np.zeros(n + len(C)))
    for channel, waiting in enumerate(B[n:].T):
        columns = [np.r_[B[:n, channel], D[:, channel]]]
        for _ in range(len(line) + 2):
            columns.append(delayed @ waiting)
            waiting = line @ waiting
        sizes = np.abs(columns)
        used = (sizes > _ROUNDING * sizes.max(axis=0)) & (sizes > 1e-14 * sizes.max())
        least = len(columns)
        for lag in np.flatnonzero(used.any(axis=1))[::-1].tolist():
            # Lags that can share a dead time do, so that they need only one filter.
            floor = least if least <= lag else 0
            least, column = _earliest(modes, outputs, lag, columns[lag], floor)
            taps[channel, least] += column
    return modes, outputs, dict(taps)


def _earliest(A: Array, C: Array, lag: int, column: Array, floor: int) -> tuple[int, Array]:
    """Shorten a delay for as long as the modes themselves make up for it.

    A difference equation stores u[k-1] although a first-order lag has no dead time. The rule is
    ``(zI - A)^-1 / z = (zI - A)^-1 A^-1 - A^-1 / z``.
    """
    n = len(A)
    while lag > floor and n:
        earlier = np.linalg.solve(A, column[:n])
        rounding = _ROUNDING * np.abs(C).sum(axis=1) * np.abs(earlier).max()
        if (np.abs(column[n:] - C @ earlier) > rounding).any():
            break
        lag, column = lag - 1, np.r_[earlier, np.zeros(len(C))]
    return lag, column


def _logarithm(A: Array, dt: float) -> tuple[Array, Array]:
    """Return the continuous A, and the integral of its exponential over one sample."""
    from scipy.linalg import expm, logm, matrix_balance

    if not (n := len(A)):
        return A, A
    poles = np.linalg.eigvals(A)
    if (negative := poles[(poles.real < 0) & (np.abs(poles.imag) <= 1e-6 * -poles.real)]).size:
        raise ValueError(
            f"The model has no continuous equivalent: its pole at {negative.real.min():.4g} "
            "changes sign with every sample, as no sampled mode does. Fit fewer poles, or keep "
            "continuous=False."
        )
    # States of very different sizes would cost the logarithm its digits.
    A, (sizes, _) = matrix_balance(A, permute=False, separate=True)
    rates, ratios = np.real(logm(A)), sizes[:, None] / sizes
    integral = expm(np.block([[rates, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
    return ratios * rates / dt, ratios * integral * dt


def pade(dead_time: float) -> Matrices:
    import control  # slow to import

    if not dead_time:
        return Matrices(np.empty((0, 0)), np.empty((0, 1)), np.empty((1, 0)), np.ones((1, 1)))
    unit = control.ss(control.tf(*control.pade(1.0, _PADE_ORDER)))  # well scaled for any dt
    return Matrices(unit.A / dead_time, unit.B / dead_time, unit.C, unit.D)
