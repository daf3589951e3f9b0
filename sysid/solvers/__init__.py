"""Minimise a cost in a box: swarm, evolutionary and local solvers behind one driver."""

from sysid.solvers._base import Solver
from sysid.solvers._harmony import HS, IGHS, IHS, NGHS
from sysid.solvers._least_squares import LM, LS
from sysid.solvers._lshade import LSHADE
from sysid.solvers._minimize import minimize
from sysid.solvers._problem import Problem
from sysid.solvers._registry import available

__all__ = [
    "HS",
    "IGHS",
    "IHS",
    "LM",
    "LS",
    "LSHADE",
    "NGHS",
    "Problem",
    "Solver",
    "available",
    "minimize",
]
