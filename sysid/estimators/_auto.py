"""Choosing the family as well as the structure."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from sklearn.base import clone
from tqdm.auto import tqdm

from sysid._records import Record
from sysid._typing import Array
from sysid._warn import muted
from sysid.estimators import _block_estimators as blocks
from sysid.estimators._arguments import one_of
from sysid.estimators._base import FamilyEstimator, without_outliers
from sysid.estimators._diagnosis import is_step_test
from sysid.estimators._estimator import Estimator
from sysid.estimators._held_out import (
    Fold,
    distrust,
    folds,
    held_out_error,
    jitter_error,
    runaway_share,
)
from sysid.estimators._losses import ROBUST_LOSSES
from sysid.estimators._narmax import NARMAXEstimator
from sysid.estimators._refine import Fit
from sysid.estimators._selection import EXACT, price
from sysid.estimators._task import Task
from sysid.estimators._threads import single_threaded
from sysid.estimators._volterra import VolterraEstimator
from sysid.solvers._driver import Callback
from sysid.solvers._least_squares import LS

if TYPE_CHECKING:
    import pandas as pd

#: From the simplest to the most general.
FAMILIES: dict[str, type[FamilyEstimator]] = {
    "linear": blocks.IIREstimator,
    "hammerstein": blocks.HammersteinEstimator,
    "wiener": blocks.WienerEstimator,
    "volterra": VolterraEstimator,
    "narmax": NARMAXEstimator,
    "wiener_hammerstein": blocks.WienerHammersteinEstimator,
    "hammerstein_wiener": blocks.HammersteinWienerEstimator,
}


class _Effort(NamedTuple):
    n_families: int
    search_samples: int


_EFFORTS = {"quick": _Effort(5, 4000), "normal": _Effort(6, 20_000), "thorough": _Effort(7, 60_000)}
# The input of the test for divergence spans this multiple of its usual range.
_REACH = 1.3


@dataclass(eq=False)
class _Entrant:
    """A family in the contest, with a fit for each output or one for all."""

    name: str
    estimator: FamilyEstimator
    fits: list[Fit] = field(default_factory=list)
    #: The mean squared error on each fold, in variances of the output.
    errors: list[float] = field(default_factory=list)
    jitter: float = 0.0
    distrust: float = 0.0
    seconds: float = 0.0
    note: str = ""

    @property
    def size(self) -> int:
        return sum(fit.size for fit in self.fits)

    @property
    def cost(self) -> float:
        return float(np.mean([fit.cost for fit in self.fits])) if self.fits else np.inf

    @property
    def complexity(self) -> int:
        """The parameters, and one more for each simpler family."""
        kinds, kind = list(FAMILIES.values()), type(self.estimator)
        return self.size + (kinds.index(kind) if kind in kinds else 0)

    def log_errors(self, price: float) -> Array:
        """Return the score on each fold: the lower, the better."""
        errors = np.maximum(np.add(self.errors, self.jitter), EXACT)
        scores: Array = np.log(errors) + price * self.complexity + self.distrust
        return scores

    def score(self, price: float) -> float:
        return float(np.log(np.exp(self.log_errors(price)).mean())) if self.errors else np.inf


@dataclass(eq=False, repr=False)
class AutoEstimator(Estimator):
    """Tries several families, and keeps the one that simulates held-out data best.

    Each family chooses its own structure. It is then refitted without each of four stretches of
    the record, the same for all, and simulates that stretch. A family whose training error is
    above the best held-out error is dropped before that. A model that runs away on steps a
    little beyond the training range is distrusted, and a smaller model wins where the difference
    is within the scatter between the stretches. The winner is fitted to all the data.

    Parameters
    ----------
    families
        Names among "linear", "hammerstein", "wiener", "volterra", "narmax", "wiener_hammerstein"
        and "hammerstein_wiener", or estimators with arguments of their own.
    effort
        "quick" tries the first five families and chooses structures on 4,000 samples, "normal"
        six on 20,000, and "thorough" all on 60,000, even after an exact fit. It counts work and
        not seconds, so results repeat.

    Attributes
    ----------
    leaderboard_ : DataFrame
        A row a family, the winner first: held-out ``rmse`` in the output's units (for several
        outputs, in standard deviations), ``n_parameters`` (those fitted), ``seconds`` and a
        ``note``.
    best_estimator_ : Estimator
        The fitted winner. This estimator predicts as it does.

    Notes
    -----
    The other arguments, which go to the winner, and attributes are those of `Estimator`.
    """

    families: Sequence[str | Estimator] | None = None
    effort: Literal["quick", "normal", "thorough"] = "normal"

    _takes_time_series = True

    def _fit(self, u: Any, y: Any, groups: Any, callback: Callback | None = None) -> Self:
        settings, effort = (
            self._settings(),
            _EFFORTS[one_of(self.effort, "effort", tuple(_EFFORTS))],
        )
        _, task = self._read(u, y, groups)
        entrants = self._entrants(effort.n_families, task)
        task = replace(task, search_samples=effort.search_samples)
        # Only the winner's warnings matter, and its own fit gives them.
        with single_threaded(), muted(), np.errstate(all="ignore"):
            robust = settings.loss in ROBUST_LOSSES and task.n_inputs
            ranked = self._contest(entrants, (_cleaned(task) if robust else task).excerpt())
        winner = ranked[0].estimator
        if settings.loss == "squared" and winner.bounds is None and not task.output_is_constant:
            winner._chosen = {fit.task.context.output_names: fit for fit in ranked[0].fits}
        try:
            winner._fit(u, y, groups, callback)
        finally:
            winner.__dict__.pop("_chosen", None)
        self._become(winner)
        self.leaderboard_ = _leaderboard(ranked, task)
        return self

    def _entrants(self, count: int, task: Task) -> list[_Entrant]:
        given = self.families
        if given is None:
            given = list(FAMILIES)[:count] if task.n_inputs else ["narmax"]
        shared = {own.name: getattr(self, own.name) for own in fields(Estimator)}
        entrants = []
        for family in given if isinstance(given, list | tuple) else [given]:
            if isinstance(family, FamilyEstimator):
                estimator = clone(family).set_params(initial_state=self.initial_state)
                estimator.set_params(dt=self.dt or family.dt)
                entrants.append(_Entrant(" ".join(repr(family).split()), estimator))
            else:
                name = family.lower().replace("-", "_") if isinstance(family, str) else family
                name = one_of("linear" if name == "iir" else name, "A family", tuple(FAMILIES))
                entrants.append(_Entrant(name, FAMILIES[name](**shared)))
        if isinstance(self._settings().solver, LS) and self.families is None:
            raise ValueError("LS suits only some families; use solver='auto'.")
        if not entrants:
            raise ValueError("families must name at least one family.")
        return entrants

    def _contest(self, entrants: list[_Entrant], task: Task) -> list[_Entrant]:
        """Return the entrants from the winner down."""
        if task.output_is_constant:
            return entrants
        for entrant in tqdm(entrants, "Families", disable=not self.verbose, leave=False):
            if self.effort != "thorough" and min(other.cost for other in entrants) < EXACT:
                entrant.note = "skipped: a simpler family fits exactly"
            elif self.families is None and entrants[0].fits and is_step_test(task):
                entrant.note = "skipped: a few steps between two levels cannot show a nonlinearity"
            else:
                _identify(entrant, task)
        fitted = sorted((entrant for entrant in entrants if entrant.fits), key=lambda e: e.cost)
        if not fitted:
            raise ValueError(
                "No family could be fitted. " + " ".join(f"{e.name} {e.note}" for e in entrants)
            )
        scored = folds(task, max(fit.model._structure.lead for e in fitted for fit in e.fits))
        charge = float(np.mean([price(fit) for fit in fitted[0].fits])) / len(fitted[0].fits)
        for entrant in fitted:
            if np.log(max(entrant.cost, EXACT)) > min(e.score(charge) for e in fitted) + 0.2:
                entrant.note = "dropped early: this is its training error"
            else:
                _judge(entrant, scored)
        ranked = sorted(entrants, key=lambda entrant: (entrant.score(charge), entrant.cost))
        rivals = [e for e in entrants if e.errors and _is_as_good(e, ranked[0], charge)]
        winner = min(rivals, key=lambda entrant: entrant.complexity, default=ranked[0])
        return [winner, *(entrant for entrant in ranked if entrant is not winner)]

    def _become(self, winner: Estimator) -> None:
        """Take over the winner's fitted attributes, and drop those of an earlier one."""
        for name in set(vars(self)) - {own.name for own in fields(self)}:
            if name.endswith("_"):
                delattr(self, name)
        fitted = {name: value for name, value in vars(winner).items() if name.endswith("_")}
        self.__dict__.update(fitted, _uncertainty=winner._uncertainty, best_estimator_=winner)

    def _ahead(self, record: Record, steps: int) -> Array:
        ahead: Array = self.best_estimator_._ahead(record, steps)
        return ahead


def _cleaned(task: Task) -> Task:
    """Return the task without its outliers, so that they do not decide the contest."""
    pilot = blocks.HammersteinEstimator(degree=3)
    outputs = [pilot._prepare(task.output(index)) for index in range(task.n_outputs)]
    cleaned = [without_outliers(own, pilot._identify(own)).records for own in outputs]
    return task.with_outputs([np.hstack([r.y for r in row]) for row in zip(*cleaned, strict=True)])


def _identify(entrant: _Entrant, task: Task) -> None:
    began, estimator = time.perf_counter(), entrant.estimator
    try:
        parts = estimator._parts(estimator._prepare(task))
        entrant.fits = [estimator._rough_fit(part) for part in parts]
    except Exception as error:  # one family's failure must not cost the user the others
        entrant.note = f"failed: {error}"
    entrant.seconds += time.perf_counter() - began


def _judge(entrant: _Entrant, scored: list[Fold]) -> None:
    began, fits = time.perf_counter(), entrant.fits
    errors = [float(np.mean([held_out_error(fit, fold) for fit in fits])) for fold in scored]
    entrant.errors = errors or [entrant.cost]
    entrant.jitter = float(np.mean([jitter_error(fit) for fit in fits]))
    entrant.distrust = max(distrust(fit, _REACH) for fit in fits)
    if runaway := max(runaway_share(fit, _REACH) for fit in fits):
        entrant.note = f"distrusted: diverges on {runaway:.0%} of slightly larger inputs"
    entrant.seconds += time.perf_counter() - began


def _is_as_good(entrant: _Entrant, best: _Entrant, charge: float) -> bool:
    """Tell whether a score is within the noise of the best, and a tenth of the RMSE at most."""
    differences = entrant.log_errors(charge) - best.log_errors(charge)
    scatter = differences.std() / np.sqrt(max(len(differences) - 1, 1))
    return entrant.score(charge) - best.score(charge) <= min(scatter, 0.2)


def _leaderboard(ranked: list[_Entrant], task: Task) -> "pd.DataFrame":
    import pandas as pd

    unit = task.scaling.y_scale[0] if task.n_outputs == 1 else 1.0
    rows = [
        (
            e.name,
            unit * np.sqrt(np.mean(e.errors or [e.cost if e.fits else np.nan])),
            e.size,
            e.seconds,
            e.note,
        )
        for e in ranked
    ]
    return pd.DataFrame(rows, columns=["family", "rmse", "n_parameters", "seconds", "note"])
