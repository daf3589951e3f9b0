"""The rounds in which `AutoEstimator` compares the families."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import clone

from sysid._core.arguments import is_auto
from sysid._core.progress import doing
from sysid._core.random import generator
from sysid._core.warnings import muted
from sysid._engine.data.task import Task
from sysid._engine.fitting.family import cleaned_task
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.losses import SQUARED
from sysid._engine.fitting.modes import slow_mode_share
from sysid._engine.identification import Identification
from sysid._engine.selection.assumptions import leaves_only_noise, may_hide_drift
from sysid._engine.selection.averaging import chosen, mixed
from sysid._engine.selection.contest import Candidate, fitted, ranked, rated, rematch, shared_folds
from sysid._engine.selection.held_out import run_errors
from sysid.estimators._auto.ensemble import EnsembleEstimator, joined
from sysid.estimators._auto.race import Race
from sysid.estimators._auto.roster import named, rank
from sysid.estimators._base import (
    Estimator,
    assumptions_of,
    family_of,
    fitted_from,
    identification_on,
    keep,
    settings_of,
)
from sysid.estimators._blocks.estimators import HammersteinEstimator
from sysid.estimators._fitted import Fitted
from sysid.estimators._process.preference import is_final, with_process_first
from sysid.estimators._reading import TrainingData
from sysid.models._base.noise import NoiseModel

if TYPE_CHECKING:
    import pandas as pd

# So many rivals of the winner are tested for a drift. Each test repeats a search.
_RIVALS = 3


@dataclass(eq=False)
class FamilySearch:
    """The readable families meet first, and their winner settles the start and the noise.

    The families that validate themselves follow under these assumptions.
    """

    auto: Estimator
    entries: list[tuple[str, Estimator]]
    training: TrainingData
    task: Task
    #: None averages only where that is clearly better.
    averages: bool | None
    #: Whether families that cannot win are skipped. Those that the user has named never are.
    prunes: bool
    is_thorough: bool

    def __post_init__(self) -> None:
        self._settings, self._estimators = settings_of(self.auto), dict[int, Estimator]()
        self._starts: dict[int, list[Fit]] = {}
        self.board: list[Candidate] = []
        self.kept: dict[Candidate, float] = {}
        self._race, self._is_settled = self._race_on(self.task), False

    def run(self) -> None:
        candidates = [self._entered(*own) for own in self.entries]
        early = [own for own in candidates if not own.family.validates_itself]
        late = [own for own in candidates if own.family.validates_itself]
        pilots = early or [self._entered(*named("state_space", self.auto)[0])]
        task = self.task.assuming(steady=self.auto.initial_state == "steady")
        task = assumptions_of(self.auto, pilots[0].family).first(task)
        is_robust = self._settings.loss.is_robust and task.n_inputs
        self.task = self._cleaned(task) if is_robust else task
        self._race = self._race_on(self.task)
        is_constant = self._sample.output_is_constant
        self.board = pilots if is_constant else self._ranked(self._race.run(pilots))
        self._settle()
        board = self.board
        for own in sorted(late, key=lambda own: own.rank):  # the quickest first
            self.board = [*self.board, self._challenger(own, board)]
        self._choose()

    def conclude(self) -> bool:
        """Choose among what an interrupted run has finished, and tell whether there was any."""
        finished = self.board or self._race.finished
        if not any(own.fits and own.name in dict(self.entries) for own in finished):
            return False
        self.board = self.board or self._ranked(finished)
        self._choose()
        if not self._is_settled:
            self.kept = {(first := self.board[0]): 1.0}
            if not (self._starts or assumptions_of(self.auto, first.family).disturbance.optional):
                self._tested(first)
        missing = (own for own in self.entries if own[0] not in [c.name for c in self.board])
        self.board += [replace(self._entered(*own), note="interrupted") for own in missing]
        return True

    def _choose(self) -> None:
        if self.board[0].name not in dict(self.entries):  # it has only settled the assumptions
            self.board = sorted(self.board[1:], key=lambda own: own.score(0.0))
        stays = not self.averages and is_final(self.board, self._sample)
        self.kept = chosen(self.board[: 1 if stays else None], self._sample, self.averages)

    def _race_on(self, task: Task) -> Race:
        return Race(task.excerpt(), self._settings.seed, self.prunes, self.is_thorough)

    @property
    def _sample(self) -> Task:
        return self._race.task

    def _entered(self, name: str, estimator: Estimator) -> Candidate:
        if self.averages is False and is_auto(getattr(estimator, "n_members", None)):
            estimator.set_params(n_members=1)
        family = family_of(estimator)
        self._estimators[id(family)] = estimator
        return Candidate(name, family, rank(estimator))

    def _cleaned(self, task: Task) -> Task:
        """Return the task without its outliers, so that they do not decide the contest."""
        pilot, rng = family_of(HammersteinEstimator(degree=3)), generator(self._settings.seed)
        parts = [cleaned_task(own, pilot.select(own, rng)) for own in pilot.parts(task)]
        rows = zip(*(own.records for own in parts), strict=True)
        return task.with_outputs([np.hstack([record.y for record in row]) for row in rows])

    def _ranked(self, candidates: list[Candidate]) -> list[Candidate]:
        doing("comparing the families")
        return with_process_first(ranked(candidates, self._sample), self._sample)

    def _settle(self) -> None:
        """Test the winner's assumptions, and rank again if they fail."""
        first, starts = self.board[0], self._tested(self.board[0])
        if not any(own.task.noise for own in starts) and (found := self._drift_of_a_rival()):
            first, starts = found
            self._starts = {id(first.family): starts}
            self.board = [first, *(own for own in self.board if own is not first)]
        if (revised := _revised(self.task, starts)) is not self.task and first.fits:
            race = self._race_on(revised)
            board = with_process_first(rematch(self.board, starts, race.task, race.run), self.task)
            self.board, self._race = board, race
        if self.board[0].family is not first.family:
            self._tested(self.board[0])
        self._is_settled = True

    def _drift_of_a_rival(self) -> tuple[Candidate, list[Fit]] | None:
        """Return a family that explains all but a drift and noise, with its starts.

        While the noise counts as white, the winner may be the family that best imitates a drift.
        Its own errors then do not show one.
        """
        disturbance = assumptions_of(self.auto, self.board[0].family).disturbance
        if self.task.has_few_steps or not (disturbance.optional and disturbance.may_drift):
            return None
        suspects = (
            own
            for own in self.board[1:]
            if any(may_hide_drift(fit, slow_mode_share(fit)) for fit in own.fits)
        )
        for rival in islice(suspects, _RIVALS):
            starts = self._selected(rival)
            drifts = any(noise.drifts for own in starts for noise in own.task.noise)
            if drifts and all(map(leaves_only_noise, starts)):
                return rival, starts
        return None

    def _challenger(self, candidate: Candidate, board: list[Candidate]) -> Candidate:
        if not board[0].fits:
            return candidate
        if skipped := self._race.skipped(candidate, board):
            return skipped
        doing(f"trying {candidate.name}")
        linear = (own.fits[0] for own in board if own.name == "state_space" and own.fits)
        given = next(linear, None) if candidate.name == "neural" else None  # it begins with that
        candidate = fitted(candidate, self._sample, 0, self._settings.seed, given)
        if not candidate.fits:
            return candidate
        return rated(candidate, shared_folds([*board, candidate], self._sample))

    def _problem(self, candidate: Candidate) -> Identification:
        return identification_on(self._estimators[id(candidate.family)], self.training)

    def _selected(self, candidate: Candidate) -> list[Fit]:
        doing(f"testing the start and the noise of {candidate.name}")
        problem = self._problem(candidate)
        return problem.select(candidate.fits if _suits_contest(problem) else ())

    def _tested(self, candidate: Candidate) -> list[Fit]:
        starts = self._selected(candidate)
        self._starts = {id(candidate.family): starts}
        return starts

    def fitted_winner(self) -> tuple[Estimator, Fitted]:
        """Fit what was kept to all the data. The caller announces the findings."""
        members, fits = [self._estimators[id(own.family)] for own in self.kept], []
        doing("fitting the winner to all the data")
        for estimator, candidate in zip(members, self.kept, strict=True):
            problem = self._problem(candidate)
            starts = self._starts.get(id(candidate.family)) or _adopted(candidate, problem)
            fits.append(fitted_from(estimator, problem, starts))
        winner, outcome, weights = members[0], fits[0], list(self.kept.values())
        if members[1:]:
            winner = EnsembleEstimator(list(map(clone, members)), weights)
            outcome = joined(members, fits, weights)
        if all(own.held_out is not None for own in self.kept):
            outcome = outcome.having(mixed(self.kept), self.task.scaling.y_scale)
        with muted():
            return keep(winner, outcome), outcome

    def leaderboard(self) -> "pd.DataFrame":
        import pandas as pd

        board = [*self.kept, *(own for own in self.board if own not in self.kept)]
        rows = [[c.name, c.error if c.fits else np.nan, c.size, c.seconds, _note(c)] for c in board]
        if len(self.kept) > 1:
            for row, weight in zip(rows, self.kept.values(), strict=False):
                row[-1] = "; ".join(filter(None, [f"weight {weight:.0%}", str(row[-1])]))
            errors = run_errors(mixed(self.kept), shared_folds(board, self._sample))
            note = f"the weighted mean of the next {len(self.kept)} rows"
            rows.insert(0, ["ensemble", np.mean(errors), sum(c.size for c in self.kept), 0.0, note])
        table = pd.DataFrame(rows, columns=["family", "rmse", "n_parameters", "seconds", "note"])
        unit = self.task.scaling.y_scale[0] if self.task.n_outputs == 1 else 1.0
        return table.assign(rmse=unit * np.sqrt(table.rmse))


def _note(candidate: Candidate) -> str:
    return "dropped early: this is its training error" if candidate.is_dropped else candidate.note


def _adopted(candidate: Candidate, problem: Identification) -> list[Fit]:
    with muted(), np.errstate(all="ignore"):
        is_ready = candidate.fits and _suits_contest(problem)
        return problem.adopt(candidate.fits) if is_ready else problem.select()


def _suits_contest(problem: Identification) -> bool:
    """Tell whether the contest's fits will do. Another loss, or bounds, may suit others."""
    return problem.settings.loss == SQUARED and problem.settings.bounds is None


def _revised(task: Task, starts: list[Fit]) -> Task:
    """Return the task with the start and the noise that were found for its parts."""
    white = (NoiseModel(),)
    noise = [n for own in starts for n in own.task.noise or white * own.task.n_outputs]
    return task.assuming(steady=task.steady and all(own.task.steady for own in starts), noise=noise)
