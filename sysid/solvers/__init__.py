"""Minimise a cost in a box: swarm, evolutionary and local solvers behind one driver."""

from sysid.solvers import functions
from sysid.solvers._annealing import SA
from sysid.solvers._ant_colony import ACO
from sysid.solvers._base import Solver
from sysid.solvers._bee_colony import ABC, ABCPSO
from sysid.solvers._clonal import CSA
from sysid.solvers._cmaes import CMAES
from sysid.solvers._delsbp import DELSBP
from sysid.solvers._differential import DE
from sysid.solvers._gravitational import GGSA
from sysid.solvers._grey_wolf import CGWO, DGWO, GWO
from sysid.solvers._harmony import HS, IGHS, IHS, NGHS
from sysid.solvers._hybrids import ACOCSA, CSADE, CSAMEC, CSASA, HSCSA, HSDE, PSOCSAMEC
from sysid.solvers._least_squares import LM, LS
from sysid.solvers._local import NelderMead, SteepestDescent
from sysid.solvers._lshade import LSHADE
from sysid.solvers._mind_evolution import MEC
from sysid.solvers._minimize import minimize
from sysid.solvers._niching import NichingHS
from sysid.solvers._particle_swarm import PSO, RIWPSO
from sysid.solvers._problem import Problem
from sysid.solvers._registry import available
from sysid.solvers._tracking import track

__all__ = [
    "ABC",
    "ABCPSO",
    "ACO",
    "ACOCSA",
    "CGWO",
    "CMAES",
    "CSA",
    "CSADE",
    "CSAMEC",
    "CSASA",
    "DE",
    "DELSBP",
    "DGWO",
    "GGSA",
    "GWO",
    "HS",
    "HSCSA",
    "HSDE",
    "IGHS",
    "IHS",
    "LM",
    "LS",
    "LSHADE",
    "MEC",
    "NGHS",
    "PSO",
    "PSOCSAMEC",
    "RIWPSO",
    "SA",
    "NelderMead",
    "NichingHS",
    "Problem",
    "Solver",
    "SteepestDescent",
    "available",
    "functions",
    "minimize",
    "track",
]
