"""The coordinates in which a state-space model is fitted.

Many matrices give the same system. So A is made block diagonal, and just enough entries are held
fixed to make the rest unique: those that a change of coordinates would move most. That keeps the
fit well conditioned for any order and sample time, if the coordinates are renewed as it moves.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from sysid._core.typing import Array, Indices, Mask
from sysid._engine.data.task import Task
from sysid._engine.fitting.fit import Fit
from sysid.models._base.composite import spans
from sysid.models._state_space.model import StateSpace
from sysid.models._state_space.structure import LinearStates
from sysid.models._state_space.system import System, modal_coordinates, spectral_radius

# Past this gain, in standard deviations, an input's offset is fitted in place of an output's.
_INTEGRATOR_GAIN = 30.0


class Shape(NamedTuple):
    """The order, the dead time of each input, and whether its column of D is fitted."""

    order: int
    delays: tuple[int, ...]
    direct: tuple[bool, ...]


def structure_of(fit: Fit) -> LinearStates:
    assert isinstance(fit.model.structure, LinearStates)
    return fit.model.structure


def system_of(fit: Fit) -> System:
    return structure_of(fit).split(fit.model.theta)


def shape_of(fit: Fit) -> Shape:
    structure = structure_of(fit)
    direct = structure.split(fit.free).D.any(axis=0)
    return Shape(structure.order, structure.delays, tuple(map(bool, np.ravel(direct))))


def charted(system: System, shape: Shape, task: Task, hidden: Sequence[Array] = ()) -> Fit:
    """Return a start at the system, with the first states ``hidden``, in fresh coordinates."""
    left, right, blocks = modal_coordinates(system, task.typical_length)
    system = system.projected(left, right)
    free = System(*(np.ones(matrix.shape, dtype=bool) for matrix in system))
    free.D[:] = shape.direct
    for place in spans(blocks):
        A, C = system.A[place, place], system.C[:, place]
        free.A[place, place], free.C[:, place] = _free_in_block(A, C, task.typical_length)
    system, shift = _with_free_offsets(system, free, task.at_rest)
    structure = LinearStates(
        blocks, shape.delays, task.n_outputs, has_gain=task.horizon is not None
    )
    model = task.model(StateSpace, structure, structure.join(system))
    states = tuple(left @ state - shift if len(state) else state for state in hidden)
    return Fit(model, task, structure.join(free), states)


def recharted(fit: Fit) -> Fit:
    return charted(system_of(fit), shape_of(fit), fit.task, fit.hidden)


def _free_in_block(A: Array, C: Array, length: int) -> tuple[Mask, Mask]:
    # An entry of A acts for as long as its mode lasts.
    weight, size = 1.0 / max(1.0 - float(spectral_radius(A)), 1.0 / length), len(A)
    changes = []
    for row, column in product(range(size), repeat=2):
        change = np.outer(np.eye(size)[row], np.eye(size)[column])
        changes.append(np.vstack([weight * (change @ A - A @ change), -C @ change]).ravel())
    free = np.ones((size + len(C), size), dtype=bool)
    free.flat[_pivots(np.array(changes))] = False
    return free[:size], free[size:]


def _with_free_offsets(system: System, free: System, at_rest: bool) -> tuple[System, Array]:
    """Mark in ``free`` the offsets to fit, and move the others into them.

    Return the changed system, and by how much its state has shifted. An input's offset and an
    output's do the same, unless the plant integrates: then only the first can give a ramp.
    """
    n, m = system.B.shape
    if at_rest or not m:
        free.input_offset[:] = False
        return system, np.zeros(n)
    steady = np.linalg.lstsq((1.0 + 1e-9) * np.eye(n) - system.A, system.B)[0]
    gains = system.C @ steady + system.D
    held = _pivots(np.hstack([_INTEGRATOR_GAIN * np.eye(m), gains.T]))
    free.input_offset[held[held < m]] = free.output_offset[held[held >= m] - m] = False
    offsets = np.r_[system.input_offset, system.output_offset]
    move = -np.linalg.solve(np.vstack([np.eye(m), gains])[held], offsets[held])
    offsets += np.r_[move, gains @ move]
    offsets[held] = 0.0
    return system._replace(input_offset=offsets[:m], output_offset=offsets[m:]), steady @ move


def _pivots(rows: Array) -> Indices:
    """Return the indices of as many columns as there are rows, as independent as can be."""
    return np.asarray(qr(rows, mode="r", pivoting=True)[1][: len(rows)])
