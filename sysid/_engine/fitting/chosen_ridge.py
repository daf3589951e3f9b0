"""A ridge that the data has chosen."""

from dataclasses import dataclass, field

from sysid._core.typing import Array
from sysid.solvers._frame.objective import Quadratic


@dataclass(frozen=True, eq=False)
class ChosenRidge(Quadratic):
    """A penalty on the parameters, and on each first state's distance from its guess.

    Without the second, huge states could undo the ridge at the start of a record. Unlike a user's
    own ridge, this one does not stand in for missing data.
    """

    #: The root of the weight of each hidden state.
    on_states: Array = field(kw_only=True)
