"""Several outputs, each with a model of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from sysid._core.typing import Array
from sysid.models._base.context import Context, Scaling, Training
from sysid.models._base.structure import Parallel
from sysid.models._model import Model


class MultiOutput(Model):
    """What a fit to several outputs gives, in every family but NARMAX and grey box."""

    structure: Parallel
    _family: type[Model]

    def __init__(self) -> None:
        raise TypeError("A MultiOutput comes from an estimator that was fitted to several outputs.")

    @classmethod
    def _stack(cls, models: Sequence[Model]) -> Self:
        """Join single-output models of one family that share their input scaling."""
        first, contexts = models[0], [model.context for model in models]
        scaling = replace(
            first.scaling,
            y_offset=np.concatenate([model.scaling.y_offset for model in models]),
            y_scale=np.concatenate([model.scaling.y_scale for model in models]),
        )
        context = replace(
            first.context,
            output_names=tuple(own.output_names[0] for own in contexts),
            units={name: unit for own in contexts for name, unit in own.units.items()},
            flat=False,
            training=_joined([own.training for own in contexts if own.training]),
        )
        structure = Parallel(tuple(model.structure for model in models))
        theta = np.concatenate([model.theta for model in models])
        stacked = cls._assemble(structure, theta, scaling, context)
        stacked._family = type(first)
        return stacked

    def _with(self, theta: Array | None = None, **context: object) -> Self:
        changed = super()._with(theta, **context)
        changed._family = self._family
        return changed

    @property
    def models(self) -> tuple[Model, ...]:
        """The model of each output."""
        return tuple(
            self._family._assemble(part, self.theta[place], *self._of_output(index))
            for index, (part, place, _) in enumerate(self.structure.layout)
        )

    def _of_output(self, index: int) -> tuple[Scaling, Context]:
        return self.scaling.output(index), self.context.output(index)

    def _in_user_units(self, expand: bool = False) -> Self:
        parts = [model._in_user_units(expand) for model in self.models]
        if len({part.scaling.is_centred for part in parts}) > 1:  # they share one input scaling
            parts = [model._in_user_units(expand=True) for model in self.models]
        return self._stack(parts)

    def _names(self) -> list[str | None]:
        return [
            name and f"{model.output_names[0]}: {name}"
            for model in self.models
            for name in model._names()
        ]

    def equation(self) -> str:
        """Return the equations of each output, a paragraph each."""
        return "\n\n".join(model.equation() for model in self.models)


def _joined(parts: list[Training]) -> Training | None:
    if not parts:
        return None
    mean, std = np.hstack([(part.y_mean, part.y_std) for part in parts])
    return replace(parts[0], y_mean=mean, y_std=std)
