"""Several outputs, each with a model of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from sysid.models._base.composite import Parallel
from sysid.models._base.context import Context, Scaling, Training
from sysid.models._base.model import build_model, is_curved
from sysid.models._export.file import (
    FORMATS,
    FileFormat,
    Source,
    read_model,
    version_of,
    write_model,
)
from sysid.models._export.json import Node
from sysid.models._model import Model


class MultiOutput(Model):
    """One model per output: the result of fitting a single-output family to several outputs."""

    structure: Parallel
    family: type[Model]

    def __init__(self) -> None:
        raise TypeError("A MultiOutput comes from an estimator that was fitted to several outputs.")

    @property
    def models(self) -> tuple[Model, ...]:
        """The model of each output."""
        return tuple(
            build_model(self.family, part, self.theta[place], *self._of_output(index))
            for index, (part, place, _) in enumerate(self.structure.layout)
        )

    @property
    def _is_curved(self) -> bool:
        return any(map(is_curved, self.models))

    def _of_output(self, index: int) -> tuple[Scaling, Context]:
        return self.scaling.output(index), self.context.output(index)

    def _converted(self, expand: bool) -> "MultiOutput":
        parts = [model.in_user_units(expand) for model in self.models]
        if len({part.scaling.is_centred for part in parts}) > 1:  # they share one input scaling
            parts = [model.in_user_units(expand=True) for model in self.models]
        return stack(parts)

    def conversion(self, other: Self) -> Any:
        from scipy import sparse  # slow to import

        parts = [model.conversion(to) for model, to in zip(self.models, other.models, strict=True)]
        return None if parts[0] is None else sparse.block_diag(parts, "csr")

    def theta_names(self) -> list[str | None]:
        return [
            name and f"{model.output_names[0]}: {name}"
            for model in self.models
            for name in model.theta_names()
        ]

    def equation(self) -> str:
        """Return the equations of each output, a paragraph each."""
        return "\n\n".join(model.equation() for model in self.models)


def stack(models: Sequence[Model]) -> MultiOutput:
    """Join single-output models of one family that share their input scaling."""
    first, contexts = models[0], [model.context for model in models]
    scaling = replace(
        first.scaling,
        y_offset=np.concatenate([model.scaling.y_offset for model in models]),
        y_scale=np.concatenate([model.scaling.y_scale for model in models]),
    )
    context = replace(
        first.context,
        output_names=tuple(part.output_names[0] for part in contexts),
        units={name: unit for part in contexts for name, unit in part.units.items()},
        flat=False,
        noise=tuple(noise for part in contexts for noise in part.noise),
        state_spreads=tuple(spread for part in contexts for spread in part.state_spreads),
        training=_joined([part.training for part in contexts if part.training]),
    )
    structure = Parallel(tuple(model.structure for model in models))
    theta = np.concatenate([model.theta for model in models])
    stacked = build_model(MultiOutput, structure, theta, scaling, context)
    stacked.family = type(first)
    return stacked


def _joined(parts: list[Training]) -> Training | None:
    if not parts:
        return None
    mean, std = np.hstack([(part.y_mean, part.y_std) for part in parts])
    return replace(parts[0], y_mean=mean, y_std=std)


def _write(model: MultiOutput) -> dict[str, Any]:
    return {"models": [write_model(part) for part in model.models]}


def _read(node: Node, source: Source) -> Model:
    nodes = node["models"].entries(source.n_outputs, source.n_outputs)
    family = nodes[0]["family"].choice(
        [name for name, file_format in FORMATS.items() if file_format.one_output]
    )
    parts = [read_model(entry, source.output(i), [family]) for i, entry in enumerate(nodes)]
    return stack(cast(list[Model], parts))


FORMATS["MultiOutput"] = FileFormat(
    MultiOutput, _write, _read, version=lambda model: max(map(version_of, model.models))
)
