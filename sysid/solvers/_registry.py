"""The solvers by name."""

from difflib import get_close_matches

from sysid.solvers._base import Runnable, Solver
from sysid.solvers._harmony import HS, IGHS, IHS, NGHS
from sysid.solvers._least_squares import LM, LS
from sysid.solvers._lshade import LSHADE

SOLVERS: dict[str, type[Solver]] = {
    "HS": HS,
    "IHS": IHS,
    "NGHS": NGHS,
    "IGHS": IGHS,
    "L-SHADE": LSHADE,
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
