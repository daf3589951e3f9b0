"""Process models in a model file.

The output is the sum of ``level``, the integral of any ``rate``, and the responses of the
``paths``, one per input. Times are in the unit of ``dt``, or else in samples. A path has:

- ``gain``, ``dead_time``, and ``integrator`` (true or false).
- ``tau``, a list of time constants, and ``tau_zero`` or null. A zero needs a pole or an integrator.
- ``pair``, with ``natural_frequency`` and ``damping``, or null.
- ``memory``, the number of stored past inputs, which must cover the dead time.
"""

from dataclasses import replace
from typing import Any

from sysid.models._base.model import BaseModel
from sysid.models._base.structure import MAX_LAG
from sysid.models._export.file import FORMATS, FileFormat, Source
from sysid.models._export.json import Node
from sysid.models._process.kernels import MAX_POLES
from sysid.models._process.model import Process
from sysid.models._process.path import Pair, ProcessPath, Transfer
from sysid.models._process.structure import ProcessStructure


def _write(model: Process) -> dict[str, Any]:
    structure = model.structure
    paths = [
        {
            "gain": transfer.gain,
            "tau": list(transfer.lags),
            "pair": transfer.pair and transfer.pair._asdict(),
            "tau_zero": transfer.tau_zero,
            "integrator": transfer.integrator,
            "dead_time": transfer.dead_time,
            "memory": path.memory,
        }
        for path, transfer in zip(structure.paths, structure.transfers(model.theta), strict=True)
    ]
    constants = model.theta[structure.constants].tolist()
    return {"paths": paths, **dict(zip(("level", "rate"), constants, strict=False))}


def _read(node: Node, source: Source) -> BaseModel:
    dt, nodes = source.context.dt or 1.0, node["paths"].entries(source.n_inputs, source.n_inputs)
    paths, transfers = zip(*(_read_path(entry, dt) for entry in nodes), strict=True)
    structure = ProcessStructure(paths, dt)
    rate = node["rate"].number() if structure.integrates else 0.0
    return source.model(Process, structure, structure.join(transfers, node["level"].number(), rate))


def _read_path(node: Node, dt: float) -> tuple[ProcessPath, Transfer]:
    pair, zero = node.optional("pair"), node.optional("tau_zero")
    transfer = Transfer(
        node["gain"].number(),
        tuple(node["tau"].numbers(0, MAX_POLES).tolist()),
        Pair(*(pair[name].number() for name in Pair._fields)) if pair else None,
        zero.number() if zero else None,
        node["integrator"].flag(),
        node["dead_time"].number(),
    )
    transfer.check(dt)
    least = transfer.path(dt)
    return replace(least, memory=node["memory"].integer(least.memory, MAX_LAG)), transfer


FORMATS["Process"] = FileFormat(Process, _write, _read, one_output=True)
