"""Which model, input, output and input range a figure is about."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sysid._core.records import Names
from sysid._core.typing import Array
from sysid.models import HeatExchanger, Model, MultiOutput
from sysid.models._base.simulation import checked_sample
from sysid.plotting._axes import signal_label

Channel = int | str


class Path(NamedTuple):
    """The way from one input of a model to one of its outputs."""

    model: Model
    input: int
    output: int

    @classmethod
    def select(cls, given: Any, input: Channel, output: Channel) -> "Path":
        model = getattr(given, "model_", given)
        if not isinstance(model, Model):
            raise ValueError(f"Pass a model or a fitted estimator, not {type(given).__name__}.")
        i, j = (
            _index(input, model.input_names, "input"),
            _index(output, model.output_names, "output"),
        )
        return cls(model.models[j], i, 0) if isinstance(model, MultiOutput) else cls(model, i, j)

    @property
    def labels(self) -> tuple[str, str]:
        """The axis labels of the input and the output."""
        u, y = self.model.input_names[self.input], self.model.output_names[self.output]
        return signal_label(u, self.model.units.get(u)), signal_label(y, self.model.units.get(y))

    def input_range(self) -> Array:
        """Return the lowest and the highest inputs (2, m): those of the training, if any."""
        if training := self.model.context.training:
            return np.array([training.u_min, training.u_max])
        ends = (0.0, 1.0) if isinstance(self.model, HeatExchanger) else (-1.0, 1.0)
        return np.outer(ends, np.ones(len(self.model.input_names)))

    def level(self, u0: ArrayLike | None) -> Array:
        """Return the inputs of an operating point: by default, the middle of their range."""
        return checked_sample(
            self.model, self.input_range().mean(axis=0) if u0 is None else u0, "u0"
        )


def _index(channel: Channel, names: Names, kind: str) -> int:
    if not names:
        raise ValueError("This model has no input, so there is no such figure.")
    if isinstance(channel, str) and channel in names:
        return names.index(channel)
    if isinstance(channel, int | np.integer) and 0 <= channel < len(names):
        return int(channel)
    raise ValueError(f"{kind} must be one of {list(names)} or its position, not {channel!r}.")
