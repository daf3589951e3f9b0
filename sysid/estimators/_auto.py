"""Choosing the family as well as the structure."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from sklearn.base import clone
from tqdm.auto import tqdm

from sysid._core.arguments import one_of
from sysid._core.records import Record
from sysid._core.threads import single_threaded
from sysid._core.typing import Array
from sysid._core.warnings import muted
from sysid._engine.data.checks import is_step_test
from sysid._engine.data.task import Task
from sysid._engine.fitting.losses import ROBUST_LOSSES
from sysid._engine.fitting.refine import Fit
from sysid._engine.selection.held_out import (
    Fold,
    divergence_rate,
    folds,
    held_out_error,
    input_noise_error,
    instability_penalty,
)
from sysid._engine.selection.pool import EXACT, bic_penalty
from sysid.estimators._base import FamilyEstimator, cleaned_task
from sysid.estimators._blocks.estimators import (
    HammersteinEstimator,
    HammersteinWienerEstimator,
    IIREstimator,
    WienerEstimator,
    WienerHammersteinEstimator,
)
from sysid.estimators._estimator import Estimator
from sysid.estimators._terms.narmax import NARMAXEstimator
from sysid.estimators._terms.volterra import VolterraEstimator
from sysid.solvers._driver import Callback
from sysid.solvers._local.least_squares import LS

if TYPE_CHECKING:
    import pandas as pd

#: From the simplest to the most general.
FAMILIES: dict[str, type[FamilyEstimator]] = {
    "linear": IIREstimator,
    "hammerstein": HammersteinEstimator,
    "wiener": WienerEstimator,
    "volterra": VolterraEstimator,
    "narmax": NARMAXEstimator,
    "wiener_hammerstein": WienerHammersteinEstimator,
    "hammerstein_wiener": HammersteinWienerEstimator,
}


class _Effort(NamedTuple):
    n_families: int
    search_samples: int


_EFFORTS = {"quick": _Effort(5, 4000), "normal": _Effort(6, 20_000), "thorough": _Effort(7, 60_000)}
# The input of the test for divergence spans this multiple of its usual range.
_REACH = 1.3


@dataclass(eq=False)
class _Candidate:
    """A family in the contest, with a fit for each output or one for all."""

    name: str
    estimator: FamilyEstimator
    fits: list[Fit] = field(default_factory=list)
    #: The mean squared error on each fold, in variances of the output.
    errors: list[float] = field(default_factory=list)
    jitter: float = 0.0
    instability_penalty: float = 0.0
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

    def log_errors(self, bic_penalty: float) -> Array:
        """Return the score on each fold: the lower, the better."""
        errors = np.maximum(np.add(self.errors, self.jitter), EXACT)
        scores: Array = np.log(errors) + bic_penalty * self.complexity + self.instability_penalty
        return scores

    def score(self, bic_penalty: float) -> float:
        return float(np.log(np.exp(self.log_errors(bic_penalty)).mean())) if self.errors else np.inf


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
        candidates = self._candidates(effort.n_families, task)
        task = replace(task, search_samples=effort.search_samples)
        # Only the winner's warnings matter, and its own fit gives them.
        with single_threaded(), muted(), np.errstate(all="ignore"):
            robust = settings.loss in ROBUST_LOSSES and task.n_inputs
            ranked = self._contest(candidates, (_cleaned(task) if robust else task).excerpt())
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

    def _candidates(self, count: int, task: Task) -> list[_Candidate]:
        given = self.families
        if given is None:
            given = list(FAMILIES)[:count] if task.n_inputs else ["narmax"]
        shared = {own.name: getattr(self, own.name) for own in fields(Estimator)}
        candidates = []
        for family in given if isinstance(given, list | tuple) else [given]:
            if isinstance(family, FamilyEstimator):
                estimator = clone(family).set_params(initial_state=self.initial_state)
                estimator.set_params(dt=self.dt or family.dt)
                candidates.append(_Candidate(" ".join(repr(family).split()), estimator))
            else:
                name = family.lower().replace("-", "_") if isinstance(family, str) else family
                name = one_of("linear" if name == "iir" else name, "A family", tuple(FAMILIES))
                candidates.append(_Candidate(name, FAMILIES[name](**shared)))
        if isinstance(self._settings().solver, LS) and self.families is None:
            raise ValueError("LS suits only some families; use solver='auto'.")
        if not candidates:
            raise ValueError("families must name at least one family.")
        return candidates

    def _contest(self, candidates: list[_Candidate], task: Task) -> list[_Candidate]:
        """Return the candidates from the winner down."""
        if task.output_is_constant:
            return candidates
        for candidate in tqdm(candidates, "Families", disable=not self.verbose, leave=False):
            if self.effort != "thorough" and min(other.cost for other in candidates) < EXACT:
                candidate.note = "skipped: a simpler family fits exactly"
            elif self.families is None and candidates[0].fits and is_step_test(task):
                candidate.note = (
                    "skipped: a few steps between two levels cannot show a nonlinearity"
                )
            else:
                _identify(candidate, task)
        fitted = sorted(
            (candidate for candidate in candidates if candidate.fits), key=lambda e: e.cost
        )
        if not fitted:
            raise ValueError(
                "No family could be fitted. " + " ".join(f"{e.name} {e.note}" for e in candidates)
            )
        scored = folds(task, max(fit.model.structure.max_lag for e in fitted for fit in e.fits))
        charge = float(np.mean([bic_penalty(fit) for fit in fitted[0].fits])) / len(fitted[0].fits)
        for candidate in fitted:
            if np.log(max(candidate.cost, EXACT)) > min(e.score(charge) for e in fitted) + 0.2:
                candidate.note = "dropped early: this is its training error"
            else:
                _judge(candidate, scored)
        ranked = sorted(candidates, key=lambda candidate: (candidate.score(charge), candidate.cost))
        rivals = [e for e in candidates if e.errors and _is_as_good(e, ranked[0], charge)]
        winner = min(rivals, key=lambda candidate: candidate.complexity, default=ranked[0])
        return [winner, *(candidate for candidate in ranked if candidate is not winner)]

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
    pilot = HammersteinEstimator(degree=3)
    outputs = [pilot._prepare(task.output(index)) for index in range(task.n_outputs)]
    cleaned = [cleaned_task(own, pilot._identify(own)).records for own in outputs]
    return task.with_outputs([np.hstack([r.y for r in row]) for row in zip(*cleaned, strict=True)])


def _identify(candidate: _Candidate, task: Task) -> None:
    began, estimator = time.perf_counter(), candidate.estimator
    try:
        parts = estimator._parts(estimator._prepare(task))
        candidate.fits = [estimator._rough_fit(part) for part in parts]
    except Exception as error:  # one family's failure must not cost the user the others
        candidate.note = f"failed: {error}"
    candidate.seconds += time.perf_counter() - began


def _judge(candidate: _Candidate, scored: list[Fold]) -> None:
    began, fits = time.perf_counter(), candidate.fits
    errors = [float(np.mean([held_out_error(fit, fold) for fit in fits])) for fold in scored]
    candidate.errors = errors or [candidate.cost]
    candidate.jitter = float(np.mean([input_noise_error(fit) for fit in fits]))
    candidate.instability_penalty = max(instability_penalty(fit, _REACH) for fit in fits)
    if runaway := max(divergence_rate(fit, _REACH) for fit in fits):
        candidate.note = f"distrusted: diverges on {runaway:.0%} of slightly larger inputs"
    candidate.seconds += time.perf_counter() - began


def _is_as_good(candidate: _Candidate, best: _Candidate, charge: float) -> bool:
    """Tell whether a score is within the noise of the best, and a tenth of the RMSE at most."""
    differences = candidate.log_errors(charge) - best.log_errors(charge)
    scatter = differences.std() / np.sqrt(max(len(differences) - 1, 1))
    return candidate.score(charge) - best.score(charge) <= min(scatter, 0.2)


def _leaderboard(ranked: list[_Candidate], task: Task) -> "pd.DataFrame":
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
