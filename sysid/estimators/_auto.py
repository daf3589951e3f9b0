"""Choosing the family as well as the structure."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from sklearn.base import clone
from tqdm.auto import tqdm

from sysid._core.arguments import one_of
from sysid._core.random import generator
from sysid._core.threads import single_threaded
from sysid._core.warnings import muted
from sysid._engine.data.checks import supports_only_linear
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT
from sysid._engine.fitting.family import Family, cleaned_task
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.losses import SQUARED
from sysid._engine.selection.contest import Candidate, fitted, ranked, rematch
from sysid.estimators._base import (
    Estimator,
    assumptions_of,
    family_of,
    fit_from,
    identification_of,
    settings_of,
    uncertainty_of,
)
from sysid.estimators._blocks.estimators import (
    HammersteinEstimator,
    HammersteinWienerEstimator,
    IIREstimator,
    WienerEstimator,
    WienerHammersteinEstimator,
)
from sysid.estimators._process.estimator import ProcessEstimator
from sysid.estimators._process.preference import suits_process_model, with_process_first
from sysid.estimators._reading import read_task
from sysid.estimators._state_space.estimator import StateSpaceEstimator
from sysid.estimators._terms.narmax import NARMAXEstimator
from sysid.estimators._terms.volterra import VolterraEstimator
from sysid.models._base.noise import NoiseModel
from sysid.solvers._local.least_squares import LS

if TYPE_CHECKING:
    import pandas as pd

#: From the simplest to the most general.
FAMILIES: dict[str, type[Estimator]] = {
    "process": ProcessEstimator,
    "linear": IIREstimator,
    "hammerstein": HammersteinEstimator,
    "wiener": WienerEstimator,
    "volterra": VolterraEstimator,
    "narmax": NARMAXEstimator,
    "wiener_hammerstein": WienerHammersteinEstimator,
    "hammerstein_wiener": HammersteinWienerEstimator,
    "state_space": StateSpaceEstimator,
}
#: The estimators whose models are linear in their inputs.
LINEAR_ESTIMATORS = (ProcessEstimator, IIREstimator, StateSpaceEstimator)


class _Effort(NamedTuple):
    n_families: int
    search_samples: int


_EFFORTS = {"quick": _Effort(5, 4000), "normal": _Effort(6, 20_000), "thorough": _Effort(7, 60_000)}


@dataclass(eq=False, repr=False)
class AutoEstimator(Estimator):
    """Tries several families, and keeps the one that simulates held-out data best.

    Each family chooses its own structure. It is then refitted without each of four stretches of
    the record, the same for all, and simulates that stretch. A family whose training error is
    above the best held-out error is dropped before that. A model that runs away on steps a
    little beyond the training range is distrusted, and a smaller model wins where the difference
    is within the scatter between the stretches. If the winner then finds a disturbance, the
    families that came close meet again under it. On a record of a few steps, a process model
    also wins if it explains all of the record as well. The winner is fitted to all the data.

    Parameters
    ----------
    families
        Names among "linear", "hammerstein", "wiener", "volterra", "narmax", "wiener_hammerstein",
        "hammerstein_wiener", "process" and "state_space", or estimators with their own arguments.
    effort
        "quick" tries the first five families and chooses structures on 4,000 samples, "normal"
        six on 20,000, and "thorough" seven on 60,000, even after an exact fit. It counts work and
        not seconds, so results repeat. Each also tries "process" on a record of a few steps, and
        "state_space" on one with several outputs.

    Attributes
    ----------
    leaderboard_ : DataFrame
        One row per family, the winner first: held-out ``rmse`` in the output's units (for several
        outputs, in standard deviations), ``n_parameters`` (those fitted), ``seconds`` and a
        ``note``.
    best_estimator_ : Estimator
        The fitted winner. This estimator predicts as it does.

    Notes
    -----
    The other arguments and attributes are those of `Estimator`. An argument that is set here
    goes to the winner, in place of its own; ``initial_state`` always does.
    """

    families: Sequence[str | Estimator] | None = None
    effort: Literal["quick", "normal", "thorough"] = "normal"

    def fit(self, u: Any, y: Any, groups: Any = None) -> Self:
        """Choose a family and identify its model. The arguments are those of `Estimator.fit`."""
        settings = settings_of(self)
        effort = _EFFORTS[one_of(self.effort, "effort", tuple(_EFFORTS))]
        with muted():  # the winner reads the data again, and warns then
            _, task = read_task(self, u, y, groups, takes_time_series=True)
        if isinstance(settings.solver, LS) and self.families is None:
            raise ValueError("LS suits only some families; use solver='auto'.")
        named = self._estimators(effort.n_families, task)
        estimators = {Candidate(name, family_of(own), _rank(own)): own for name, own in named}
        task, rng = replace(task, search_samples=effort.search_samples), generator(settings.seed)
        task = task.assuming(steady=self.initial_state == "steady")
        task = assumptions_of(self, next(iter(estimators)).family).first(task)

        def estimator_of(best: Candidate) -> Estimator:
            return next(own for key, own in estimators.items() if key.family is best.family)

        def starts_of(best: Candidate) -> list[Fit]:
            # Another loss, or bounds, may suit another structure.
            reuse = settings.loss == SQUARED and estimator_of(best).bounds is None
            problem = identification_of(estimator_of(best), u, y, groups)
            return problem.select(best.fits if reuse else ())

        # Only the winner's warnings matter, and its own fit gives them.
        with single_threaded(), muted(), np.errstate(all="ignore"):
            task = _cleaned(task, rng) if settings.loss.is_robust and task.n_inputs else task
            board = self._contest(list(estimators), task.excerpt(), rng)
            starts, first = starts_of(board[0]), board[0]
            if (revised := _revised(task, starts)) is not task and first.fits:
                board = with_process_first(rematch(board, starts, revised.excerpt(), rng), task)
                starts = starts if board[0].family is first.family else starts_of(board[0])
        winner = estimator_of(board[0])
        fit_from(winner, identification_of(winner, u, y, groups), starts)
        self._keep(
            {name: value for name, value in vars(winner).items() if name.endswith("_")}
            | {"best_estimator_": winner, "leaderboard_": _leaderboard(board, task)},
            uncertainty_of(winner),
        )
        return self

    def _family(self) -> Family:
        raise TypeError("An AutoEstimator has many families. Fit it, and use its best_estimator_.")

    def _estimators(self, count: int, task: Task) -> list[tuple[str, Estimator]]:
        """Return the estimator of each family, with the arguments that were given here."""
        given = _default_families(count, task) if self.families is None else self.families
        shared: dict[str, Any] = {"initial_state": self.initial_state}
        for own in fields(Estimator):
            value = getattr(self, own.name)
            if not (type(value) is type(own.default) and value == own.default):
                shared[own.name] = value
        found = []
        for family in given if isinstance(given, list | tuple) else [given]:
            if isinstance(family, Estimator):
                found.append((" ".join(repr(family).split()), clone(family).set_params(**shared)))
            else:
                name = family.lower().replace("-", "_") if isinstance(family, str) else family
                name = one_of("linear" if name == "iir" else name, "A family", tuple(FAMILIES))
                found.append((name, FAMILIES[name](**shared)))
        if not found:
            raise ValueError("families must name at least one family.")
        return found

    def _contest(self, candidates: list[Candidate], task: Task, rng: Any) -> list[Candidate]:
        """Return the candidates from the winner down."""
        if task.output_is_constant:
            return candidates
        done: list[Candidate] = []
        for candidate in tqdm(candidates, "Families", disable=not self.verbose, leave=False):
            if self.effort != "thorough" and any(other.cost < EXACT for other in done):
                done.append(replace(candidate, note="skipped: a simpler family fits exactly"))
            elif self.families is None and _is_too_rich(candidate, done, task):
                note = "skipped: so few steps cannot show a nonlinearity"
                done.append(replace(candidate, note=note))
            else:
                done.append(fitted(candidate, task, rng))
        return with_process_first(ranked(done, task), task)


def _default_families(count: int, task: Task) -> list[str]:
    if not task.n_inputs:
        return ["narmax"]
    general = [name for name in FAMILIES if name != "process"][:count]
    general += ["state_space"] * (task.n_outputs > 1)
    return ["process", *general] if suits_process_model(task) else general


def _is_too_rich(candidate: Candidate, done: list[Candidate], task: Task) -> bool:
    """Tell whether a family is nonlinear, where a linear one has fitted all that the data shows."""
    is_linear = FAMILIES[candidate.name] in LINEAR_ESTIMATORS
    return not is_linear and any(own.fits for own in done) and supports_only_linear(task)


def _revised(task: Task, starts: list[Fit]) -> Task:
    """Return the task with the start and the noise that were found for its parts."""
    white = (NoiseModel(),)
    noise = [n for own in starts for n in own.task.noise or white * own.task.n_outputs]
    return task.assuming(steady=task.steady and all(own.task.steady for own in starts), noise=noise)


def _rank(estimator: Estimator) -> int:
    kinds = list(FAMILIES.values())
    return kinds.index(type(estimator)) if type(estimator) in kinds else 0


def _cleaned(task: Task, rng: np.random.Generator) -> Task:
    """Return the task without its outliers, so that they do not decide the contest."""
    pilot = family_of(HammersteinEstimator(degree=3))
    cleaned = [cleaned_task(own, pilot.select(own, rng)).records for own in pilot.parts(task)]
    return task.with_outputs([np.hstack([r.y for r in row]) for row in zip(*cleaned, strict=True)])


def _leaderboard(board: list[Candidate], task: Task) -> "pd.DataFrame":
    import pandas as pd

    unit = task.scaling.y_scale[0] if task.n_outputs == 1 else 1.0
    rows = [
        (c.name, unit * np.sqrt(c.error) if c.fits else np.nan, c.size, c.seconds, c.note)
        for c in board
    ]
    return pd.DataFrame(rows, columns=["family", "rmse", "n_parameters", "seconds", "note"])
