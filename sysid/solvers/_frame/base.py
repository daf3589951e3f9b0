"""What all solvers share: they are settings, and one method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, ClassVar, Protocol, Self, get_type_hints

import numpy as np

from sysid._core.pickling import stored
from sysid.solvers._frame.problem import Problem
from sysid.solvers._frame.settings import Count, Requirement, requirement


class Runnable(Protocol):
    """Anything that can be passed as a solver."""

    def run(self, problem: Problem, rng: np.random.Generator) -> str | None:
        """Search ``problem`` until it ends the run, or return on convergence."""


@stored
@dataclass(kw_only=True)
class Solver(ABC):
    """Base of the solvers: a dataclass of settings that scikit-learn can clone and search over.

    A solver of your own needs only a ``run`` method. As a dataclass derived from this one, it
    also gets ``get_params`` and ``set_params``.
    """

    #: Whether the solver has a stopping rule, so that running out of budget is a failure.
    is_local: ClassVar[bool] = False

    @abstractmethod
    def run(self, problem: Problem, rng: np.random.Generator) -> str | None:
        """Search ``problem`` until it ends the run, or return a message on convergence."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **settings: Any) -> Self:
        """Change settings in place and return the solver."""
        known = self.get_params()
        if unknown := [name for name in settings if name not in known]:
            raise ValueError(
                f"{type(self).__name__} has no setting {unknown[0]!r}. "
                f"Its settings are: {', '.join(known) or 'none'}."
            )
        vars(self).update(settings)
        return self

    def validate(self) -> None:
        """Raise a ``ValueError`` that names the first setting that is out of range."""
        kind: type = type(self)
        for name, required in _requirements(kind).items():
            required.check(f"{kind.__name__}'s {name}", getattr(self, name))

    def _require_order(self, smaller: str, larger: str) -> None:
        low, high = getattr(self, smaller), getattr(self, larger)
        if low is not None and high is not None and low > high:
            raise ValueError(
                f"{type(self).__name__}'s {smaller} ({low}) must not exceed its {larger} ({high})."
            )


@dataclass(kw_only=True)
class Iterative(Solver):
    """A solver whose main loop is ``for _ in problem.iterations()``."""

    n_iterations: Count | None = None


@cache
def _requirements(kind: type) -> dict[str, Requirement]:
    try:
        annotations = get_type_hints(kind, include_extras=True)
    except NameError:  # a user's annotations need not exist at run time
        annotations = {field.name: field.type for field in fields(kind)}
    return {field.name: requirement(annotations[field.name]) for field in fields(kind)}
