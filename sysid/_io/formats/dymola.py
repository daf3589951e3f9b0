"""The results of Dymola and OpenModelica: a MAT file with tables of names, places and values."""

import re

import numpy as np

from sysid._io.error import check_shape
from sysid._io.formats.arrays import Signal, Variables

_PARTS = {"Aclass", "name", "description", "dataInfo", "data_2"}
# The first number in a variable's row of dataInfo marks the time, a parameter or a trajectory.
_TIME, _PARAMETER = 0, 1
# "[K|degC]" holds kelvin, which the program shows in degrees Celsius. "[0..1]" is no unit.
_UNIT = re.compile(r"\[(?![-\d., ]*\])([^\[\]|:]*)[^\[\]]*\] *$")


def is_result(variables: Variables) -> bool:
    return variables.keys() >= _PARTS and isinstance(variables["name"], np.ndarray)


def load_result(variables: Variables) -> Variables:
    """Return the trajectories. Variables that are equal, or opposite, share one column."""
    is_transposed = variables["Aclass"][-1].startswith("binTrans")
    texts = [variables[key].astype(str) for key in ("name", "description")]
    if is_transposed:
        letters = (rows.view("U1").reshape(len(rows), -1).T for rows in texts)
        texts = [np.array(list(map("".join, table))) for table in letters]
    places, values = (
        variables[key].T if is_transposed else variables[key] for key in ("dataInfo", "data_2")
    )
    if len(values) > 1 and values[-1, 0] == values[-2, 0]:  # the end is written twice
        values = values[:-1]
    check_shape(len(values) * int(np.sum(places[:, 0] != _PARAMETER)), 1)
    signals = Variables()
    for name, description, (kind, column, *_) in zip(*texts, places.tolist(), strict=False):
        if kind != _PARAMETER:
            unit = _UNIT.search(description.encode("latin-1").decode(errors="replace"))
            trajectory = values[:, 0 if kind == _TIME else abs(column) - 1]
            signals[name.strip()] = Signal(
                -trajectory if column < 0 < kind else trajectory, unit[1] if unit else ""
            )
    return signals
