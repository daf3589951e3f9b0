"""A grey-box model in a model file, which holds its settings and no code.

It has ``parameters`` by name and in the order of p, a ``state_guess``, the names of its two
``functions``, and ``substeps``: "auto", the Runge-Kutta steps per sample, or 0 in discrete time.
"""

from typing import Any

from sysid._core.arguments import Auto, is_auto
from sysid.models._base.model import BaseModel
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Name, Node
from sysid.models._grey_box.model import GreyBox

_MAX_GREY_BOX_SIZE = 1000
_MAX_SUBSTEPS = 100_000


def _write(model: GreyBox) -> dict[str, Any]:
    equations, theta = model.structure, model.theta
    return {
        "functions": [getattr(function, "__name__", "f") for function in equations.functions],
        "parameters": dict(zip(equations.names, theta.tolist(), strict=True)),
        "state_guess": list(map(float, equations.nominal)),
        "substeps": equations.substeps,
    }


def _read(node: Node, source: Source) -> BaseModel:
    context, equations = source.context, source.equations
    listed = node["parameters"].members(1, _MAX_GREY_BOX_SIZE)
    parameters = {name: value.number() for name, value in listed.items()}
    guess = node["state_guess"].numbers(0, _MAX_GREY_BOX_SIZE)
    given = node["substeps"]
    substeps: int | Auto = "auto" if is_auto(given.value) else given.integer(0, _MAX_SUBSTEPS)
    names = node["functions"].read(tuple[Name, Name])
    if not (isinstance(equations, tuple | list) and len(equations) == 2):
        raise ValueError(
            "It holds a grey-box model, and a file holds no code. Pass equations=(update, output) "
            f"in Python; the functions were named {names[0]!r} and {names[1]!r}."
        )
    try:
        model = GreyBox(
            *equations,
            parameters,
            len(guess),
            continuous=substeps != 0,
            substeps=substeps or 1,
            state_guess=guess,
            dt=context.dt,
            input_names=context.input_names,
            output_names=context.output_names,
        )
    except Exception as error:  # the caller's functions may raise anything
        raise ValueError(f"The equations do not fit it. {type(error).__name__}: {error}") from error
    return source.model(GreyBox, model.structure, model.theta)


FORMATS["GreyBox"] = FileFormat(
    GreyBox, _write, _read, version=lambda model: 3 if is_auto(model.structure.substeps) else 1
)
