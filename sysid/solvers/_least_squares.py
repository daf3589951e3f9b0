"""Least squares, linear and nonlinear."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sysid.solvers._base import Iterative, Solver
from sysid.solvers._problem import Problem


@dataclass(kw_only=True)
class LS(Solver):
    """Linear least squares."""

    is_local: ClassVar[bool] = True

    def run(self, problem: Problem, rng: np.random.Generator) -> str:
        raise NotImplementedError


@dataclass(kw_only=True)
class LM(Iterative):
    """Levenberg-Marquardt. Its loop is ``for _ in problem.iterations()``."""

    is_local: ClassVar[bool] = True  # running out of budget is then not a success

    def run(self, problem: Problem, rng: np.random.Generator) -> str:
        raise NotImplementedError
