"""Fitting many families in little time.

The search of a block model changes one block at a time, which is slow. Its first fit already shows
whether the blocks suit the plant. So these families go second, and stop there if they are behind.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import starmap

import numpy as np

from sysid._core.jobs import on_demand
from sysid._core.progress import doing
from sysid._core.typing import Seed
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT
from sysid._engine.fitting.colour import by_output, mean_square
from sysid._engine.fitting.family import Family
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.refine import refine
from sysid._engine.selection.contest import Candidate, fitted, joined
from sysid._engine.selection.pool import Pool
from sysid.estimators._auto.roster import FAMILIES, SPECIAL_CASES, reason_to_skip
from sysid.estimators._base import family_of
from sysid.estimators._blocks.family import ChainFamily

# A first fit may be behind the leader by the first share of the leader's cost, plus the second
# share of the linear model's: the more there is to gain, the more the search gains too.
_BEHIND = 0.1, 0.15
# A nonlinearity is sure if it gains as much as so many more parameters would have to.
_SURE = 3


@dataclass(eq=False)
class Race:
    """Fits candidates to one task."""

    task: Task
    seed: Seed
    #: Whether families that cannot win are skipped. Those that the user has named never are.
    prunes: bool
    is_thorough: bool
    #: In case the race is interrupted.
    finished: list[Candidate] = field(default_factory=list)

    def run(self, candidates: list[Candidate], known: Sequence[Candidate] = ()) -> list[Candidate]:
        """Return the candidates in the same order, fitted or with the reason why not."""
        is_raced = self.prunes and not self.is_thorough
        second = [own for own in candidates if is_raced and own.name in SPECIAL_CASES]
        done: dict[Candidate, Candidate] = {}

        def skipped(own: Candidate) -> Candidate | None:
            before = candidates[: candidates.index(own)]
            return self.skipped(own, [done[other] for other in before if other in done])

        for heat in [own for own in candidates if own not in second], second:
            leaders = [own for own in [*known, *done.values()] if own.fits and heat is second]
            results = self._started([own for own in heat if not skipped(own)], leaders)
            for own in heat:
                count = f"{len(done) + 1} of {len(candidates)}"
                doing(f"trying {own.name} ({count}{', again' * bool(known)})")
                done[own] = skipped(own) or results[own]()
        return [done[own] for own in candidates]

    def skipped(self, candidate: Candidate, others: Sequence[Candidate]) -> Candidate | None:
        if not self.is_thorough and any(own.cost < EXACT for own in others):
            return replace(candidate, note="skipped: a simpler family fits exactly")
        reason = reason_to_skip(candidate, others, self.task) if self.prunes else ""
        return replace(candidate, note=f"skipped: {reason}") if reason else None

    def _started(
        self, heat: list[Candidate], leaders: list[Candidate]
    ) -> dict[Candidate, Callable[[], Candidate]]:
        """Return for each candidate a function that gives it fitted. Each output is a job."""
        # The families that take longest are listed last, and workers should begin with them.
        entries = [
            (own, part)
            for own in reversed(heat)
            for part in range(1 if own.family.joint_outputs else self.task.n_outputs)
        ]
        job = partial(_raced, [_standing(own) for own in leaders]) if leaders else fitted
        jobs = [partial(job, own, self.task, part, self.seed) for own, part in entries]
        parts: dict[Candidate, dict[int, Candidate]] = defaultdict(dict)

        def note(place: int, result: Candidate) -> None:
            own, part = entries[place]
            parts[own][part] = result
            if len(parts[own]) == sum(other is own for other, _ in entries):
                self.finished.append(joined(own, [parts[own][i] for i in sorted(parts[own])]))
                doing(f"{own.name} is fitted")

        def result(own: Candidate) -> Candidate:
            return joined(own, [part() for (other, _), part in pairs if other is own])

        pairs = list(zip(entries, on_demand(jobs, note), strict=True))
        return {own: partial(result, own) for own in heat}


#: The cost and the number of parameters of a fit, for each output.
_Standing = list[tuple[float, float]]


def _standing(candidate: Candidate) -> _Standing:
    return [
        (mean_square(residuals), fit.size / fit.task.n_outputs)
        for fit in candidate.fits
        for residuals in by_output(fit.residuals)
    ]


def _raced(
    leaders: list[_Standing], candidate: Candidate, task: Task, part: int, seed: Seed
) -> Candidate:
    """As `fitted`, but stop at a first fit that shows no promise."""
    last_fit = partial(_last_fit, candidate, task, part, [own[part] for own in leaders])
    return fitted(candidate, task, part, seed, last_fit=last_fit)


def _last_fit(candidate: Candidate, task: Task, part: int, leaders: _Standing) -> Fit | None:
    """Return the fit at which the search of one output may stop, or None if it should go on."""
    names = SPECIAL_CASES[candidate.name]
    linear, *others = (_first_fit(family_of(FAMILIES[name]()), task, part) for name in names)
    pool = Pool()
    for fit in linear, *others:
        pool.add(fit, fit)

    def level(cost: float, size: float) -> float:
        return cost * float(np.exp(pool.bic_penalty * (size - linear.size)))

    rivals = [*leaders, *((fit.cost, fit.size) for fit in others)]
    # Two blocks, or a polynomial, always catch a part of what three blocks do.
    if others and min(level(cost, size + _SURE) for cost, size in rivals) > linear.cost:
        return pool.best
    first = _first_fit(candidate.family, task, part)
    pool.add(first, first)
    limit = (1.0 + _BEHIND[0]) * min(starmap(level, rivals)) + _BEHIND[1] * linear.cost
    is_ahead = level(first.cost, first.size) < limit and pool.best is first
    return None if is_ahead and pool.decide() is first else first


def _first_fit(family: Family, task: Task, part: int) -> Fit:
    assert isinstance(family, ChainFamily)
    task = family.parts(task)[part]
    fit = family.constant_fit(task) or family.first_fits(task).pool.best
    return fit if fit.task is task else refine(fit.on(task), 3)
