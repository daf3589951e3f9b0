"""Levenberg-Marquardt and the white-noise covariance against NIST's certified values."""

import re
from dataclasses import dataclass

import numpy as np
import pytest

from sysid._core.reduction import Reduction, column_norms
from sysid._engine.inference.covariance import white_covariance
from sysid.solvers._driver import solve
from sysid.solvers._frame.objective import Objective, Quadratic
from sysid.solvers._local.least_squares import LM

CURVES = {
    "BoxBOD": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": lambda b, x: np.polyval(b[3::-1], x) / (1 + x * np.polyval(b[:3:-1], x)),
}


@dataclass
class Regression(Objective):
    curve: object
    x: np.ndarray
    y: np.ndarray

    def costs(self, candidates, cutoff=None):
        return np.array([np.sum((self.y - self.curve(b, self.x)) ** 2) for b in candidates])

    def local_model(self, b):
        slopes = [self.curve(b + 1e-30j * step, self.x).imag * 1e30 for step in np.eye(len(b))]
        reduction = Reduction(len(b) + 1)
        reduction.add(np.column_stack([*slopes, self.y - self.curve(b, self.x)]))
        factor = reduction.factor()
        return Quadratic(factor[:-1, :-1], factor[:-1, -1], factor[-1, -1] ** 2)


@pytest.mark.parametrize("start", [0, 1], ids=["far", "near"])
@pytest.mark.parametrize("name", CURVES)
def test_certified_values(data_folder, name, start):
    lines = (data_folder / "nist" / f"{name}.dat").read_text().splitlines()
    table = np.array([line.split()[2:] for line in lines if re.match(r"\s*b\d =", line)], float).T
    y, x = np.loadtxt(lines[60:]).T
    problem, open_side = Regression(CURVES[name], x, y), np.full(table.shape[1], np.inf)
    with np.errstate(all="ignore"):
        # From far away a bold first step lands BoxBOD on a plateau, as it does in MINPACK.
        solver = LM(tolerance=1e-18) if start else LM(tolerance=1e-18, damping=100.0)
        result = solve(problem, -open_side, open_side, solver, start=table[start], random_state=0)
    np.testing.assert_allclose(result.x, table[2], rtol=1e-6)

    factor = problem.local_model(result.x).factor
    unit = white_covariance(factor, column_norms(factor))
    sigma = np.sqrt(result.fun / (len(y) - len(result.x)))
    errors = sigma * np.linalg.norm(unit.axes @ unit.spread, axis=1)
    np.testing.assert_allclose(errors, table[3], rtol=1e-4)
