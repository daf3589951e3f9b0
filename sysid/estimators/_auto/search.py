"""The schedule by which `AutoEstimator` fits and compares the families."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from sysid._core.interruption import is_interruption
from sysid._core.jobs import on_demand
from sysid._core.progress import doing
from sysid._core.random import generator
from sysid._core.warnings import muted
from sysid._engine.data.checks import has_telling_folds
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT, bic_penalty
from sysid._engine.fitting.colour import by_output, is_white
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.losses import SQUARED
from sysid._engine.fitting.refine import refine
from sysid._engine.identification import Identification
from sysid._engine.inference.gain_errors import gain_change
from sysid._engine.selection.contest import (
    Candidate,
    by_likelihood,
    chosen,
    mixed,
)
from sysid._engine.selection.held_out import Fold, folds, run_errors
from sysid._engine.solving.family import Family, cleaned_task
from sysid.estimators._auto.ensemble import EnsembleEstimator, joined
from sysid.estimators._base import (
    Estimator,
    family_of,
    fitted_from,
    identification_on,
    keep,
    settings_of,
)
from sysid.estimators._blocks.estimators import HammersteinEstimator
from sysid.estimators._fitted import Fitted
from sysid.estimators._reading import TrainingData

if TYPE_CHECKING:
    import pandas as pd

# A search may lower its first error by this share of the best error, and of the simplest family's.
_LEEWAY = 0.15


@dataclass(eq=False)
class FamilySearch:
    """The cheap families go first. A dear one follows only while there is something to gain."""

    auto: Estimator
    #: Each family's estimator by its name, from the easiest to read to the hardest.
    entries: dict[str, Estimator]
    training: TrainingData
    task: Task
    #: None averages only where that is clearly better.
    averages: bool | None
    #: Whether families that cannot win are skipped.
    prunes: bool
    _finished: dict[str, Candidate] = field(default_factory=dict, init=False)

    def run(self) -> None:
        families = {name: family_of(own) for name, own in self.entries.items()}
        waits = {n: f.is_dear if self.prunes else f.validates_itself for n, f in families.items()}
        order = sorted(families, key=waits.__getitem__)
        # The cheap families share the workers. A dear one spreads its own steps.
        cheap = [name for name in order if not waits[name]]
        ahead = on_demand([self._job(name, []) for name in cheap], self._note)
        for place, name in enumerate(order):
            doing(f"trying {name} ({place + 1} of {len(order)})")
            others = [own for own in map(self._finished.__getitem__, order[:place]) if own.fits]
            if self.prunes and (reason := self._reason_to_skip(name, families[name], others)):
                self._finished[name] = Candidate(name, note=f"skipped: {reason}")
            else:
                job = ahead[place] if name in cheap else self._job(name, others)
                self._finished[name] = job()

    def _job(self, name: str, others: list[Candidate]) -> Callable[[], Candidate]:
        return partial(_entered, name, self._problem(name, self._sample), others, self.prunes)

    def _note(self, _: int, candidate: Candidate) -> None:
        self._finished[candidate.name] = candidate  # in case the search is interrupted
        doing(f"{candidate.name} is fitted")

    def _reason_to_skip(self, name: str, family: Family, others: list[Candidate]) -> str:
        names = list(self.entries)
        simpler = [own for key in names[: names.index(name)] for own in others if own.name == key]
        if any(own.training_error < EXACT for own in simpler):
            return "a simpler family fits exactly"
        if family.validates_itself and others and not has_telling_folds(self._sample):
            return "the record is too small to judge so large a model"
        for leader in by_likelihood(simpler)[:1] if family.is_dear else ():
            errors = (own for fit in leader.fits for own in by_output(fit.errors))
            if all(map(is_white, errors)) and leader.is_right:
                return f"{leader.name} leaves only white noise"
        return ""

    @property
    def has_model(self) -> bool:
        return any(own.fits for own in self._finished.values())

    @cached_property
    def _sample(self) -> Task:
        """The data of the contest. Outliers that the loss will ignore must not decide it."""
        task = self.task.assuming(steady=self.auto.initial_state == "steady")
        task = task.rearranged(task.record_order).excerpt()
        task, settings = task.rearranged(task.record_order), settings_of(self.auto)
        if not (settings.loss.is_robust and task.n_inputs):
            return task
        pilot, rng = family_of(HammersteinEstimator(degree=3)), generator(settings.seed)
        parts = [cleaned_task(own, pilot.select(own, rng)) for own in pilot.parts(task)]
        rows = zip(*(own.records for own in parts), strict=True)
        return task.with_outputs([np.hstack([record.y for record in row]) for row in rows])

    def _problem(self, name: str, sample: Task | None = None) -> Identification:
        problem = identification_on(self.entries[name], self.training)
        if sample is None:
            return problem
        return replace(problem, task=sample, settings=replace(problem.settings, loss=SQUARED))

    @cached_property
    def _folds(self) -> list[Fold]:
        fits = (fit for own in self._finished.values() for fit in own.fits)
        return folds(self._sample, max(fit.model.structure.max_lag for fit in fits))

    @cached_property
    def _board(self) -> list[Candidate]:
        """All candidates. Those that can still gain weight have their held-out runs."""
        board = {n: self._finished.get(n, Candidate(n, note="interrupted")) for n in self.entries}
        if not (fitted := [own for own in board.values() if own.fits]):
            notes = " ".join(f"{own.name} {own.note}" for own in board.values())
            raise ValueError(f"No family could be fitted. {notes}")
        likeliest, lowest = by_likelihood(fitted)[:1], np.inf
        if likeliest and not self._is_validated:
            return list(board.values())
        doing("comparing the families")
        fitted.sort(key=lambda own: (own.has_seen_folds, own.training_error))
        jobs = on_demand([partial(own.validated, self._folds) for own in fitted])
        for own, job in zip(fitted, jobs, strict=True):
            if own in likeliest or own.may_gain_weight(lowest):
                board[own.name] = replace(own, held_out=job().held_out)
                lowest = min(lowest, board[own.name].score(self._folds))
        return list(board.values())

    @cached_property
    def _kept(self) -> dict[Candidate, float]:
        readable = by_likelihood(self._board)
        if self._is_validated or not readable:
            return chosen(self._board, self._folds, self.averages)
        if not self._folds or any(fit.task.horizon for own in readable for fit in own.fits):
            return {readable[0]: 1.0}
        trained = {own.as_trained(): own for own in self._board if own in readable}
        kept = chosen(list(trained), self._folds, bool(self.averages))
        return {trained[own]: weight for own, weight in kept.items()}

    @property
    def _is_validated(self) -> bool:
        return len(self._folds) > 1 and has_telling_folds(self._sample)

    def fitted_winner(self) -> tuple[Estimator, Fitted]:
        """Fit what was kept to all the data. The caller announces the findings."""
        with muted(), np.errstate(all="ignore"):
            kept = self._kept
        members, fits = [self.entries[own.name] for own in kept], []
        doing("fitting the winner to all the data")
        for estimator, candidate in zip(members, kept, strict=True):
            problem = self._problem(candidate.name)
            with muted():  # under another loss, another structure may be best
                is_squared = problem.settings.loss == SQUARED
                starts = problem.adopt(candidate.fits) if is_squared else problem.select()
            fits.append(fitted_from(estimator, problem, starts))
        winner, outcome, weights = members[0], fits[0], list(kept.values())
        if members[1:]:
            winner = EnsembleEstimator(list(map(clone, members)), weights)
            outcome = joined(members, fits, weights)
        if all(own.held_out is not None for own in kept):
            outcome = outcome.having(mixed(kept), self.task.scaling.y_scale)
        outcome = self._with_changes(outcome)
        with muted():
            return keep(winner, outcome), outcome

    def _with_changes(self, outcome: Fitted) -> Fitted:
        """Add a change of the gain that the likeliest model shows. A network would absorb it."""
        for own in by_likelihood(self._board)[:1]:
            if own not in self._kept and any(map(_shows_change, own.fits)):
                problem = self._problem(own.name)
                with muted():
                    plain = fitted_from(self.entries[own.name], problem, problem.adopt(own.fits))
                known = {found.signals for found in outcome.findings if found.topic == "change"}
                changes = [
                    f for f in plain.findings if f.topic == "change" and f.signals not in known
                ]
                return replace(outcome, diagnosis=[*outcome.diagnosis, *changes])
        return outcome

    def leaderboard(self) -> "pd.DataFrame":
        import pandas as pd

        kept, rows = self._kept, {own: self._row(own) for own in self._board}
        others = sorted(rows, key=lambda own: (own.held_out is None, not own.fits, rows[own][1]))
        table = [rows[own] for own in dict.fromkeys([*kept, *others])]
        if len(kept) > 1:
            for row, weight in zip(table, kept.values(), strict=False):
                row[-1] = f"weight {weight:.0%}"
            error = np.mean(run_errors(mixed(kept), self._folds))
            note = f"the weighted mean of the next {len(kept)} rows"
            table.insert(0, ["ensemble", error, sum(own.size for own in kept), 0.0, note])
        frame = pd.DataFrame(table, columns=["family", "rmse", "n_parameters", "seconds", "note"])
        unit = self.task.scaling.y_scale[0] if self.task.n_outputs == 1 else 1.0
        return frame.assign(rmse=unit * np.sqrt(frame.rmse))

    def _row(self, own: Candidate) -> list[Any]:
        error, note = np.nan, own.note
        if own.held_out is not None:
            error = float(np.mean(run_errors(own.held_out, self._folds)))
        elif own.fits:
            error, note = own.training_error, "this is its training error"
        return [own.name, error, own.size, own.seconds, note]


def _entered(
    name: str, problem: Identification, others: list[Candidate], prunes: bool
) -> Candidate:
    """Choose a family's structure, start and noise model, and fit it well enough to compare."""
    began, family, earlier = time.perf_counter(), problem.family, sys.exception()
    try:
        if prunes and others and _is_behind(problem, others):
            note = "skipped: its first fit is behind the other families"
            return Candidate(name, seconds=time.perf_counter() - began, note=note)
        known = [fit for own in others for fit in own.fits if family.builds_on(fit)]
        fits = [own if own.held_out else refine(own, 20) for own in problem.select(known[:1])]
    except Exception as error:  # one family's failure must not cost the user the others
        if is_interruption(error, earlier):
            raise
        return Candidate(name, seconds=time.perf_counter() - began, note=f"failed: {error}")
    return Candidate(name, fits, time.perf_counter() - began, family.search_cost)


def _is_behind(problem: Identification, others: list[Candidate]) -> bool:
    """Tell whether a family's first fits, for their size, run worse than another's last."""
    parts = problem.family.parts(problem.task)
    if not (fits := list(filter(None, map(problem.family.first_fit, parts)))):
        return False
    penalty = np.mean([bic_penalty(fit) for fit in fits]) / len(fits)
    ours, *theirs = (
        own.training_error * np.exp(penalty * own.size) for own in (Candidate("", fits), *others)
    )
    return bool(ours > (1.0 + _LEEWAY) * min(theirs) + _LEEWAY * theirs[0])


def _shows_change(fit: Fit) -> bool:
    errors, measured = np.vstack(fit.errors), np.vstack([y for _, y in fit.task.standard_records])
    with np.errstate(all="ignore"):
        return any(map(gain_change, errors.T, (measured - errors).T))
