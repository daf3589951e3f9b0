"""Model files, as docs/file-formats.md describes them. Every version must open for ever."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from sysid._core.files import write_atomically
from sysid._core.typing import Array
from sysid.models._base.context import Context, Scaling, Training
from sysid.models._base.structure import Structure
from sysid.models._blocks.chain import Chain
from sysid.models._blocks.file import LAYOUTS, read_blocks, write_blocks
from sysid.models._blocks.models import (
    IIR,
    Hammerstein,
    HammersteinWiener,
    HeatExchanger,
    Wiener,
    WienerHammerstein,
)
from sysid.models._export.allowance import Allowance
from sysid.models._export.json import Node, parse_json, write_json
from sysid.models._grey_box.model import GreyBox, StateEquations
from sysid.models._grey_box.user_equations import Equation
from sysid.models._model import Model
from sysid.models._multi_output import MultiOutput
from sysid.models._terms.file import read_grey_box, read_terms, write_grey_box, write_terms
from sysid.models._terms.narmax import NARMAX
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.volterra import Volterra, Volterra2

FORMAT, VERSION = "sysid-model", 1
MAX_BYTES = 8 << 20
MAX_CHANNELS = 256
MAX_NAME = 1000

# The names are part of the format, whatever becomes of the classes. Subclasses come first.
_ONE_OUTPUT: dict[str, type[Model]] = {
    "IIR": IIR,
    "HeatExchanger": HeatExchanger,
    "Hammerstein": Hammerstein,
    "Wiener": Wiener,
    "HammersteinWiener": HammersteinWiener,
    "WienerHammerstein": WienerHammerstein,
    "Volterra2": Volterra2,
    "Volterra": Volterra,
}
_FAMILIES: dict[str, type[Model]] = {
    **_ONE_OUTPUT,
    "NARMAX": NARMAX,
    "GreyBox": GreyBox,
    "MultiOutput": MultiOutput,
}

Equations = tuple[Equation, Equation] | None


def save(model: Model, path: str | os.PathLike[str]) -> None:
    structure = model.structure
    own = (structure.update, structure.output) if isinstance(structure, StateEquations) else None
    try:
        # Half a surrogate pair has no UTF-8, but its backslash escape is valid JSON.
        data = f"{write_json(_document(model))}\n".encode(errors="backslashreplace")
        _read(data, own)  # never write a file that would not open
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot save the model. {error}") from None
    write_atomically(path, data)


def load(path: str | os.PathLike[str], *, equations: Equations = None) -> Model:
    """Read a model that `Model.save` wrote. Loading runs no code from the file.

    Parameters
    ----------
    path
        The JSON file.
    equations
        For a grey-box model, its functions ``(update, output)``. Other families need none.

    Raises
    ------
    ValueError
        If the file is damaged, too large, or of a newer version of the format.
    """
    with Path(path).expanduser().open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        return _read(data, equations)
    except ValueError as error:
        raise ValueError(f"Cannot load {os.fspath(path)}. {error}") from error.__cause__


def _document(model: Model) -> dict[str, Any]:
    context, scaling, training = model.context, model.scaling, model.context.training
    inputs = {"offset": scaling.u_offset, "scale": scaling.u_scale}
    outputs = {"offset": scaling.y_offset, "scale": scaling.y_scale}
    if training is not None:
        inputs |= {"min": training.u_min, "max": training.u_max}
        outputs |= {"mean": training.y_mean, "std": training.y_std}

    def channels(names: tuple[str, ...], columns: dict[str, Array]) -> list[dict[str, Any]]:
        return [
            {"name": name, "unit": context.units.get(name)}
            | {key: float(column[i]) for key, column in columns.items()}
            for i, name in enumerate(names)
        ]

    return {
        "format": FORMAT,
        "version": VERSION,
        "dt": None if context.dt is None else float(context.dt),
        "initial_state": context.initial_state,
        "inputs": channels(context.input_names, inputs),
        "outputs": channels(context.output_names, outputs),
        "flat_output": bool(context.flat),
        "model": _body(model),
    }


def _body(model: Model) -> dict[str, Any]:
    structure, theta = model.structure, model.theta
    head = {"family": next(name for name, kind in _FAMILIES.items() if isinstance(model, kind))}
    if isinstance(structure, Chain):
        return head | {"blocks": write_blocks(structure, theta)}
    if isinstance(structure, Recursion):
        return head | {"equations": write_terms(structure, theta)}
    if isinstance(structure, StateEquations):
        return head | write_grey_box(structure, theta)
    assert isinstance(model, MultiOutput)
    return head | {"models": [_body(part) for part in model.models]}


def _read(data: bytes, equations: Equations) -> Model:
    if len(data) > MAX_BYTES:
        raise ValueError(f"It is larger than {MAX_BYTES >> 20} MiB, the limit for a model file.")
    root = parse_json(data)
    if not isinstance(root.value, dict) or root.value.get("format") != FORMAT:
        raise ValueError(f'It is not a model file: it lacks "format": "{FORMAT}".')
    if (version := root["version"].integer(1, 10**9)) > VERSION:
        raise ValueError(
            f"It has version {version} of the format, and this sysid reads up to version "
            f"{VERSION}. Upgrade to a newer sysid."
        )
    with np.errstate(all="ignore"):
        model = _ModelReader(equations).model(root["model"], *_read_signals(root), _FAMILIES)
        try:
            model.equation()
            model.parameters  # noqa: B018 (numbers that overflow in the user's units show here)
        except (ArithmeticError, ValueError):
            raise ValueError("Its numbers overflow once offsets and scales are applied.") from None
    return model


def _read_signals(root: Node) -> tuple[Scaling, Context]:
    inputs, outputs = (
        root["inputs"].entries(0, MAX_CHANNELS),
        root["outputs"].entries(1, MAX_CHANNELS),
    )

    def column(channels: list[Node], key: str) -> Array:
        return np.array([channel[key].number(positive=key == "scale") for channel in channels])

    scaling = Scaling(
        *(column(own, key) for own in (inputs, outputs) for key in ("offset", "scale"))
    )
    training, dt = None, root.optional("dt")
    if outputs[0].optional("mean"):
        ranges = column(inputs, "min"), column(inputs, "max")
        training = Training(*ranges, column(outputs, "mean"), column(outputs, "std"))
        if (training.u_min > training.u_max).any() or (training.y_std < 0).any():
            raise ValueError("A min exceeds its max, or a std is negative.")
    names = tuple(channel["name"].text(MAX_NAME) for channel in inputs + outputs)
    units = zip(names, (channel.optional("unit") for channel in inputs + outputs), strict=True)
    return scaling, Context(
        names[: len(inputs)],
        names[len(inputs) :],
        dt.number(positive=True) if dt else None,
        {name: unit.text(MAX_NAME) for name, unit in units if unit},
        root["initial_state"].choice(["rest", "steady"]),
        root["flat_output"].flag() and len(outputs) == 1,
        training,
    )


class _ModelReader:
    """Reads the models of one file, which share the limits."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.allowance = equations, Allowance()

    def model(
        self, node: Node, scaling: Scaling, context: Context, families: dict[str, type[Model]]
    ) -> Model:
        family, m, q = node["family"].choice(families), len(scaling.u_scale), len(scaling.y_scale)
        if family == "MultiOutput":
            return self._stacked(node["models"].entries(q, q), scaling, context)
        if family in _ONE_OUTPUT and (q > 1 or not m):
            raise ValueError(f"The family {family} needs at least one input and just one output.")
        structure: Structure
        if family in LAYOUTS:
            structure, theta = read_blocks(node["blocks"], family, m, self.allowance)
        elif family == "GreyBox":
            structure, theta = read_grey_box(node, context, self.equations)
        else:
            structure, theta = read_terms(node["equations"], family, scaling, self.allowance)
        self.allowance.spend(structure.n_states, "states")
        return families[family]._assemble(structure, theta, scaling, context)

    def _stacked(self, nodes: list[Node], scaling: Scaling, context: Context) -> Model:
        family = nodes[0]["family"].choice(_ONE_OUTPUT)
        parts = [
            self.model(node, scaling.output(i), context.output(i), {family: _ONE_OUTPUT[family]})
            for i, node in enumerate(nodes)
        ]
        return MultiOutput._stack(parts)
