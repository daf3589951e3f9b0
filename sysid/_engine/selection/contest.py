"""Choosing among families, by their error on the same held-out stretches."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sysid._core.interruption import is_interruption
from sysid._core.jobs import on_demand
from sysid._core.random import generator
from sysid._core.typing import Seed
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT, bic_penalty
from sysid._engine.fitting.colour import mean_square
from sysid._engine.fitting.family import Family
from sysid._engine.fitting.fit import Fit, HeldOut, held_out_of
from sysid._engine.fitting.refine import refine
from sysid._engine.selection.criterion import Rating, size_and_instability
from sysid._engine.selection.held_out import (
    REACH,
    Fold,
    cross_validated,
    divergence_rate,
    fold_means,
    folds,
    input_noise_error,
    run_errors,
)

# Scores further apart than this differ clearly: it is a tenth of the RMSE.
_CLEAR = 0.2
# A family meets the winner again if its mean squared error is within this factor.
_WITHIN_REACH = 3.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A family in the contest, with a fit for each output, one for all, or one for each member."""

    name: str
    family: Family
    #: Counts as so many more parameters, so that the simpler of two equal families wins.
    rank: int
    fits: Sequence[Fit] = ()
    #: One for each fold.
    ratings: Sequence[Rating] = ()
    #: The mean squared error of its free runs on the folds.
    run_error: float | None = None
    held_out: HeldOut | None = None
    seconds: float = 0.0
    #: Whether it stopped early, so that its error is that of training.
    is_dropped: bool = False
    #: Why it has no fits.
    note: str = ""

    @property
    def size(self) -> int:
        return sum(fit.size for fit in self.fits)

    @property
    def cost(self) -> float:
        return float(np.mean([fit.cost for fit in self.fits])) if self.fits else np.inf

    @property
    def error(self) -> float:
        """The mean squared error of its free runs on the folds, or else on the training data."""
        if self.run_error is not None:
            return self.run_error
        return float(np.mean([mean_square([own.ravel() for own in f.errors]) for f in self.fits]))

    def anew(self) -> "Candidate":
        return Candidate(self.name, self.family, self.rank, seconds=self.seconds)

    def score(self, penalty: float) -> float:
        if not self.ratings:
            return np.inf
        error = float(np.mean([own.error for own in self.ratings]))
        return self.ratings[0]._replace(error=error).score(penalty)


def fitted(
    candidate: Candidate,
    task: Task,
    part: int,
    seed: Seed,
    given: Fit | None = None,
    last_fit: Callable[[], Fit | None] = lambda: None,
) -> Candidate:
    """Choose the structure of one part, unless ``given``, and fit it well enough to compare.

    If ``last_fit`` gives a fit, the candidate is dropped with that.
    """
    began, family, earlier = time.perf_counter(), candidate.family, sys.exception()
    try:
        if (last := last_fit()) is not None:
            candidate = replace(candidate, fits=[last], is_dropped=True)
        else:
            task = family.parts(task)[part]
            start = given or family.constant_fit(task) or family.select(task, generator(seed))
            start = start.on(task)
            fits = family.members(start) if family.validates_itself else [refine(start, 20)]
            candidate = replace(candidate, fits=fits)
    except Exception as error:  # one family's failure must not cost the user the others
        if is_interruption(error, earlier):
            raise
        candidate = replace(candidate, note=f"failed: {error}")
    return replace(candidate, seconds=time.perf_counter() - began)


def joined(candidate: Candidate, parts: Sequence[Candidate]) -> Candidate:
    """Return a candidate with the fits of all its parts, or with the first failure."""
    candidate = replace(candidate, seconds=candidate.seconds + sum(own.seconds for own in parts))
    if failed := [own for own in parts if not own.fits]:
        return replace(candidate, note=failed[0].note)
    fits, is_dropped = (
        [fit for own in parts for fit in own.fits],
        all(own.is_dropped for own in parts),
    )
    return replace(candidate, fits=fits, is_dropped=is_dropped)


def ranked(candidates: Sequence[Candidate], task: Task) -> list[Candidate]:
    """Judge fitted candidates, and return all from the winner down."""
    by_cost = sorted((own for own in candidates if own.fits), key=lambda own: own.cost)
    if not by_cost:
        notes = " ".join(f"{own.name} {own.note}" for own in candidates)
        raise ValueError(f"No family could be fitted. {notes}")
    scored = shared_folds(by_cost, task)
    penalty = float(np.mean([bic_penalty(fit) for fit in by_cost[0].fits])) / len(by_cost[0].fits)
    judged = {own: own for own in candidates}
    rivals = [own for own in by_cost if not own.is_dropped]
    ratings = dict(
        zip(rivals, on_demand([partial(rated, own, scored) for own in rivals]), strict=True)
    )
    for own in by_cost:
        lowest = min(other.score(penalty) for other in judged.values())
        if own.is_dropped or np.log(max(own.cost, EXACT)) > lowest + _CLEAR:
            judged[own] = replace(own, is_dropped=True)
        else:
            judged[own] = replace(ratings[own](), family=own.family, fits=own.fits)  # not copies
    order = sorted(judged.values(), key=lambda own: (own.score(penalty), own.cost))
    rivals = [own for own in judged.values() if own.ratings and _is_as_good(own, order[0], penalty)]
    winner = min(rivals, key=lambda own: own.size + own.rank, default=order[0])
    return [winner, *(own for own in order if own is not winner)]


def rematch(
    board: Sequence[Candidate],
    starts: Sequence[Fit],
    task: Task,
    race: Callable[[list[Candidate], list[Candidate]], list[Candidate]],
) -> list[Candidate]:
    """Rank again, after the winner's ``starts`` have shown another start or another noise.

    A family stays out if its error is far above that of the winner with all the noise in it.
    ``race`` fits the others, given the winner.
    """
    winner, *others = board
    fits = [
        refine(start.on(part), 20)
        for start, part in zip(starts, winner.family.parts(task), strict=True)
    ]
    winner = replace(winner.anew(), fits=fits)
    limit = _WITHIN_REACH * max(winner.error, board[0].cost)
    close = [own.anew() for own in others if own.cost < limit]
    again = ranked([winner, *race(close, [winner])], task)
    return [*again, *(replace(own, held_out=None) for own in others if not own.cost < limit)]


def shared_folds(candidates: Sequence[Candidate], task: Task) -> list[Fold]:
    lags = [fit.model.structure.max_lag for own in candidates for fit in own.fits]
    return folds(task, max(lags, default=0))


def rated(candidate: Candidate, scored: list[Fold]) -> Candidate:
    """Return a fitted candidate with its held-out errors, and a rating for each fold."""
    began, fits, family = time.perf_counter(), candidate.fits, candidate.family
    if family.validates_itself:
        held, charges, note = held_out_of(fits), Rating(0.0, 0.0, 0.0, 0.0), ""
    else:
        held = HeldOut.side_by_side([cross_validated(fit, scored) for fit in fits])
        charges, rate = _charges(candidate), max(divergence_rate(fit, REACH) for fit in fits)
        note = f"distrusted: diverges on {rate:.0%} of slightly larger inputs" if rate else ""
    errors = runs = run_errors(held, scored)
    is_one_step = fits[0].task.horizon is not None and not family.validates_itself
    if is_one_step or any(fit.task.noise for fit in fits):
        errors = fold_means(held.residuals, scored)
    return replace(
        candidate,
        ratings=[charges._replace(error=error) for error in errors or [candidate.cost]],
        run_error=float(np.mean(errors if is_one_step else runs)) if scored else None,
        held_out=held if scored and not is_one_step else None,
        note=note,
        seconds=candidate.seconds + time.perf_counter() - began,
    )


def _charges(candidate: Candidate) -> Rating:
    """Return all that counts against a candidate besides its error."""
    fits, count = candidate.fits, sum(fit.objective.count for fit in candidate.fits)
    noise = float(np.mean([input_noise_error(fit) for fit in fits]))
    sizes, risks = zip(*(size_and_instability(fit, REACH) for fit in fits), strict=True)
    luck = candidate.family.search_cost * candidate.size / max(count, 1)
    return Rating(0.0, noise, sum(sizes) + candidate.rank, max(risks), luck)


def _is_as_good(candidate: Candidate, best: Candidate, penalty: float) -> bool:
    """Tell whether a score is within the scatter between the folds of the best one."""
    pairs = zip(candidate.ratings, best.ratings, strict=True)
    differences = np.array([own.score(penalty) - other.score(penalty) for own, other in pairs])
    scatter = differences.std() / np.sqrt(max(len(differences) - 1, 1))
    return bool(candidate.score(penalty) - best.score(penalty) <= min(scatter, _CLEAR))
