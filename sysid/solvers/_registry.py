"""The solvers by name."""

from difflib import get_close_matches

from sysid.solvers._evolution.clonal import CSA
from sysid.solvers._evolution.cmaes import CMAES
from sysid.solvers._evolution.delsbp import DELSBP
from sysid.solvers._evolution.differential import DE
from sysid.solvers._evolution.lshade import LSHADE
from sysid.solvers._evolution.mind_evolution import MEC
from sysid.solvers._frame.base import Runnable, Solver
from sysid.solvers._harmony.harmony import HS, IGHS, IHS, NGHS
from sysid.solvers._harmony.niching import NichingHS
from sysid.solvers._hybrids import ACOCSA, CSADE, CSAMEC, CSASA, HSCSA, HSDE, PSOCSAMEC
from sysid.solvers._local.annealing import SA
from sysid.solvers._local.descent import NelderMead, SteepestDescent
from sysid.solvers._local.least_squares import LM, LS
from sysid.solvers._swarms.ant_colony import ACO
from sysid.solvers._swarms.bee_colony import ABC, ABCPSO
from sysid.solvers._swarms.gravitational import GGSA
from sysid.solvers._swarms.grey_wolf import CGWO, DGWO, GWO
from sysid.solvers._swarms.particle_swarm import PSO, RIWPSO

SOLVERS: dict[str, type[Solver]] = {
    "HS": HS,
    "IHS": IHS,
    "NGHS": NGHS,
    "IGHS": IGHS,
    "NichingHS": NichingHS,
    "GWO": GWO,
    "DGWO": DGWO,
    "CGWO": CGWO,
    "DE": DE,
    "DELS-BP": DELSBP,
    "L-SHADE": LSHADE,
    "PSO": PSO,
    "RIWPSO": RIWPSO,
    "ABC": ABC,
    "ABCPSO": ABCPSO,
    "GGSA": GGSA,
    "ACO": ACO,
    "CSA": CSA,
    "MEC": MEC,
    "SA": SA,
    "HS-DE": HSDE,
    "HS-CSA": HSCSA,
    "CSA-DE": CSADE,
    "CSA-SA": CSASA,
    "CSA-MEC": CSAMEC,
    "PSO-CSA-MEC": PSOCSAMEC,
    "ACO-CSA": ACOCSA,
    "CMA-ES": CMAES,
    "Nelder-Mead": NelderMead,
    "SteepestDescent": SteepestDescent,
    "LS": LS,
    "LM": LM,
}


def available() -> list[str]:
    """List the names that ``solver=`` takes. LS and LM are for estimators only."""
    return list(SOLVERS)


def as_solver(solver: str | Runnable) -> Runnable:
    """Return the solver for a name, or the object itself once its settings are checked."""
    if isinstance(solver, str):
        return SOLVERS[_registered_name(solver)]()
    if isinstance(solver, type):
        raise TypeError(f"solver must be an object, not a class: pass {solver.__name__}().")
    if not callable(getattr(solver, "run", None)):
        raise TypeError(
            f"solver must be a name or an object with a method run(problem, rng), not {solver!r}."
        )
    if isinstance(solver, Solver):
        solver.validate()
    return solver


def solver_name(solver: str | Runnable) -> str:
    """Return the name to print for a solver: the registered one, or else that of its class."""
    if isinstance(solver, str):
        return _registered_name(solver)
    return _NAME_OF_CLASS.get(type(solver), type(solver).__name__)


def _registered_name(name: str) -> str:
    if (key := _key(name)) in _NAME_OF_KEY:
        return _NAME_OF_KEY[key]
    near = " or ".join(repr(_NAME_OF_KEY[match]) for match in get_close_matches(key, _NAME_OF_KEY))
    hint = f" Did you mean {near}?" if near else ""
    raise ValueError(f"Unknown solver {name!r}.{hint} The solvers are: {', '.join(SOLVERS)}.")


def _key(name: str) -> str:
    return "".join(filter(str.isalnum, name)).upper()


_NAME_OF_KEY = {_key(name): name for name in SOLVERS}
_NAME_OF_CLASS: dict[type, str] = {kind: name for name, kind in SOLVERS.items()}
