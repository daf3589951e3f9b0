"""An ensemble in a model file.

It has ``weights`` and ``models``. Each member is a whole document, and is not itself an ensemble.
"""

from dataclasses import replace
from typing import Any, cast

from sysid.models._base.model import BaseModel, changed
from sysid.models._ensemble.model import MAX_MEMBERS, Ensemble
from sysid.models._export.file import FORMATS, FileFormat, Source, read_document, write_document
from sysid.models._export.json import Node
from sysid.models._model import Model


def _write(model: Ensemble) -> dict[str, Any]:
    return {"weights": model.weights.tolist(), "models": list(map(write_document, model.models))}


def _read(node: Node, source: Source) -> BaseModel:
    families = [name for name in FORMATS if name != "Ensemble"]
    nodes = node["models"].entries(1, MAX_MEMBERS)
    members = [read_document(root, source.equations, source.allowance, families) for root in nodes]
    model = Ensemble(cast(list[Model], members), node["weights"].numbers(len(nodes), len(nodes)))
    if (len(model.input_names), len(model.output_names)) != (source.n_inputs, source.n_outputs):
        raise ValueError("The members of the ensemble do not have its inputs and outputs.")
    labels = {name: getattr(source.context, name) for name in _LABELS}
    return changed(model, context=replace(model.context, **labels))


_LABELS = ("input_names", "output_names", "dt", "units", "initial_state", "flat")


FORMATS["Ensemble"] = FileFormat(Ensemble, _write, _read)
