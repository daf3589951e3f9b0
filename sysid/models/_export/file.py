"""Model files, as docs/file-formats.md describes them. Old versions must stay readable.

A change that would alter a model's output raises the version. These details complete that page:

- ``noise`` has the fields of `NoiseModel`. A noise term is divided by its output's scale.
- ``state_spreads`` holds a square matrix R, or for a MultiOutput one per output. R'R has the second
  moments of the hidden states' distance from steady state. These states are the past outputs of a
  NARMAX model, the states of a grey box or a network, those of a process model's lags, pairs and
  integral, and those of a block model's filters in transposed direct form II.
- A ``MultiOutput`` has ``models``: for each output, an object like ``model``. All belong to one
  Volterra, block or process family. Each family's own module describes its members.
"""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sysid._core.files import write_atomically
from sysid._core.typing import Array
from sysid.models._base.composite import Parallel
from sysid.models._base.context import Context, Scaling
from sysid.models._base.model import BaseModel, build_model
from sysid.models._base.noise import NoiseModel
from sysid.models._base.structure import Structure
from sysid.models._export.allowance import Allowance
from sysid.models._export.frame import Frame
from sysid.models._export.json import Node, parse_json, write_json

FORMAT, VERSION = "sysid-model", 3
MAX_MODEL_BYTES = 8 << 20
_NOISE_NUMBERS = ("sigma", "walk", "ramp", "level", "span")


Equations = tuple[Callable[..., Any], Callable[..., Any]] | None


@dataclass(frozen=True)
class Source:
    """What a family's reader needs from outside its part of the file.

    All models in one file share ``allowance``, the limits on their size.
    """

    scaling: Scaling
    context: Context
    equations: Equations
    allowance: Allowance

    @property
    def n_inputs(self) -> int:
        return len(self.context.input_names)

    @property
    def n_outputs(self) -> int:
        return len(self.context.output_names)

    def output(self, index: int) -> "Source":
        return replace(self, scaling=self.scaling.output(index), context=self.context.output(index))

    def model(self, family: type[BaseModel], structure: Structure, theta: Array) -> BaseModel:
        self.allowance.spend(structure.n_states, "states")
        return build_model(family, structure, theta, self.scaling, self.context)


class FileFormat(NamedTuple):
    """How a family writes and reads its part of a file."""

    family: type[BaseModel]
    write: Callable[[Any], dict[str, Any]]
    read: Callable[[Node, Source], BaseModel]
    #: Whether the family's models have one output. Several such models make a MultiOutput.
    one_output: bool = False
    #: Returns the oldest version of the format that can store a given model.
    version: Callable[[Any], int] = lambda model: 1


#: Each family registers itself. Its key is written to files, so keep it if the class is renamed.
FORMATS: dict[str, FileFormat] = {}


def save(model: BaseModel, path: str | os.PathLike[str]) -> None:
    write_atomically(path, encoded(model))


def encoded(model: BaseModel) -> bytes:
    """Return the content of the model's file."""
    try:
        # Half a surrogate pair has no UTF-8, but its backslash escape is valid JSON.
        data = f"{write_json(write_document(model))}\n".encode(errors="backslashreplace")
        _read(data, model.structure.functions)  # never write a file that would not open
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot save the model. {error}") from None
    return data


def read_model_file(path: str | os.PathLike[str], equations: Equations) -> BaseModel:
    with Path(path).expanduser().open("rb") as file:
        data = file.read(MAX_MODEL_BYTES + 1)
    try:
        return _read(data, equations)
    except ValueError as error:
        raise ValueError(f"Cannot load {os.fspath(path)}. {error}") from error.__cause__


def write_document(model: BaseModel) -> dict[str, Any]:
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
        "version": max(2 if context.noise else 1, version_of(model)),  # the oldest possible
        "dt": None if context.dt is None else float(context.dt),
        "initial_state": context.initial_state,
        "inputs": channels(context.input_names, inputs),
        "outputs": channels(context.output_names, outputs),
        "flat_output": bool(context.flat),
        "noise": list(map(_write_noise, context.noise)) or None,
        "state_spreads": [spread.tolist() for spread in context.state_spreads] or None,
        "model": write_model(model),
    }


def _write_noise(noise: NoiseModel) -> dict[str, Any]:
    numbers = {name: float(getattr(noise, name)) for name in _NOISE_NUMBERS}
    # Sigma is infinite if no sample was left to estimate it.
    numbers["sigma"] = np.nan_to_num(numbers["sigma"])
    return {"ar": noise.ar.tolist(), "ma": noise.ma.tolist(), **numbers, "joint": noise.joint}


def write_model(model: BaseModel) -> dict[str, Any]:
    name = _family_name(model)
    return {"family": name} | FORMATS[name].write(model)


def version_of(model: BaseModel) -> int:
    return FORMATS[_family_name(model)].version(model)


def _family_name(model: BaseModel) -> str:
    names = {file_format.family: name for name, file_format in FORMATS.items()}
    name = next((names[kind] for kind in type(model).__mro__ if kind in names), None)
    if name is None:
        raise TypeError(f"The family {type(model).__name__} has no file format.")
    return name


def read_model(node: Node, source: Source, names: Collection[str]) -> BaseModel:
    name = node["family"].choice(names)
    if FORMATS[name].one_output and (source.n_outputs > 1 or not source.n_inputs):
        raise ValueError(f"The family {name} needs at least one input and just one output.")
    return FORMATS[name].read(node, source)


def _read(data: bytes, equations: Equations) -> BaseModel:
    if len(data) > MAX_MODEL_BYTES:
        raise ValueError(
            f"It is larger than {MAX_MODEL_BYTES >> 20} MiB, the limit for a model file."
        )
    return read_document(parse_json(data), equations, Allowance(), FORMATS)


def read_document(
    root: Node, equations: Equations, allowance: Allowance, families: Collection[str]
) -> BaseModel:
    if not isinstance(root.value, dict) or root.value.get("format") != FORMAT:
        raise ValueError(f'It is not a model file: it lacks "format": "{FORMAT}".')
    if (version := root["version"].integer(1, 10**9)) > VERSION:
        raise ValueError(
            f"It has version {version} of the format, and this sysid reads up to version "
            f"{VERSION}. Upgrade to a newer sysid."
        )
    with np.errstate(all="ignore"):
        scaling, context = root.read(Frame).parts()
        source = Source(scaling, context, equations, allowance)
        model = read_model(root["model"], source, families)
        _check_spreads(model)
        try:
            model.equation()
            model.parameters  # noqa: B018 (numbers that overflow in the user's units show here)
        except (ArithmeticError, ValueError):
            raise ValueError("Its numbers overflow once offsets and scales are applied.") from None
    return model


def _check_spreads(model: BaseModel) -> None:
    structure, spreads = model.structure, model.context.state_spreads
    parts = structure.parts if isinstance(structure, Parallel) else [structure]
    sizes = [len(part.hidden) for part in parts]
    if spreads and not (model.context.noise and sizes == list(map(len, spreads))):
        raise ValueError(f"state_spreads needs noise, and square matrices of the sizes {sizes}.")
