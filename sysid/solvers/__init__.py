"""Minimise a cost in a box: swarm, evolutionary and local solvers behind one driver."""

from sysid.solvers import functions
from sysid.solvers._evolution.clonal import CSA
from sysid.solvers._evolution.cmaes import CMAES
from sysid.solvers._evolution.delsbp import DELSBP
from sysid.solvers._evolution.differential import DE
from sysid.solvers._evolution.lshade import LSHADE
from sysid.solvers._evolution.mind_evolution import MEC
from sysid.solvers._frame.base import Solver
from sysid.solvers._frame.problem import Problem
from sysid.solvers._harmony.harmony import HS, IGHS, IHS, NGHS
from sysid.solvers._harmony.niching import NichingHS
from sysid.solvers._hybrids import ACOCSA, CSADE, CSAMEC, CSASA, HSCSA, HSDE, PSOCSAMEC
from sysid.solvers._local.annealing import SA
from sysid.solvers._local.descent import NelderMead, SteepestDescent
from sysid.solvers._local.least_squares import LM, LS
from sysid.solvers._minimize import minimize
from sysid.solvers._registry import available
from sysid.solvers._swarms.ant_colony import ACO
from sysid.solvers._swarms.bee_colony import ABC, ABCPSO
from sysid.solvers._swarms.gravitational import GGSA
from sysid.solvers._swarms.grey_wolf import CGWO, DGWO, GWO
from sysid.solvers._swarms.particle_swarm import PSO, RIWPSO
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
