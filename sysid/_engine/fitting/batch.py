"""Short records of one length, run together. One by one, Python's overhead would take the time."""

from dataclasses import dataclass

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.structure import Structure, lane


@dataclass(frozen=True, eq=False)
class Batch:
    """Each record is a lane, and has hidden states (records, h) of its own."""

    structure: Structure
    #: Those of the records in the objective.
    places: list[int]
    #: (samples, m, records): the inputs that only fill the delay lines, and the rest.
    opening: Array
    u: Array
    #: (records, samples, q)
    y: Array

    def simulated(self, theta: Array, hidden: Array) -> Array:
        """Return the outputs, laid out as ``y``."""
        structure, theta = self.structure, lane(theta).repeat(len(hidden), axis=1)
        state = np.zeros((structure.n_states, len(hidden)))
        if len(self.opening):
            structure.run(self.opening, theta, state)
        state[structure.hidden] = hidden.T
        return structure.run(self.u, theta, state).transpose(2, 0, 1).copy()

    def slopes(self, theta: Array, hidden: Array) -> Array:
        """Return (records, samples, q, p + h + 1): derivatives by theta and states, and errors."""
        structure, (count, h), p = self.structure, hidden.shape, len(theta)
        state = np.zeros((count, structure.n_states))
        dstate = np.zeros((*state.shape, p + h + 1))
        if len(self.opening):
            structure.differentiate_records(self.opening, theta, state, dstate)
        state[:, structure.hidden], dstate[:, structure.hidden] = hidden, np.eye(h, p + h + 1, p)
        simulated, block = structure.differentiate_records(self.u, theta, state, dstate)
        block[..., -1] = self.y - simulated
        block[np.isnan(self.y)] = 0.0
        return block
