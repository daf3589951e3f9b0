"""Choosing among structures: a criterion steers the search, and held-out error decides."""

from collections.abc import Callable, Hashable, Iterable
from copy import copy
from typing import TypeVar

import numpy as np

from sysid._engine.fitting.bic import EXACT, bic_penalty
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.refine import pursued
from sysid._engine.selection.criterion import Rating, is_oversized, rate
from sysid._engine.selection.held_out import (
    Fold,
    folds,
    held_out_errors,
    input_noise_error,
    training_errors,
)

_Key = TypeVar("_Key", bound=Hashable)

_N_FINALISTS = 4
# Sizes differ, for the choice of finalists, by more than this in their logarithm.
_OTHER_SIZE = 0.15
#: A search ends when its last step gained less than this share of the BIC penalty.
LEAST_GAIN = 0.3
# A structure is tried again from a start whose cost is below this share of the last start's.
_RETRY = 0.7
_HURRIED_MOVES = 8
# A descent has levelled off if an iteration gains less than this share of the BIC penalty, and less
# than the second share of the cost.
_LEVEL, _SLIGHT = 0.02, 1e-3


class Pool:
    """The fits that a search has made, one per structure."""

    def __init__(self, search_cost: float = 0.0, rate: Callable[[Fit], Rating] = rate) -> None:
        self._rate = rate
        self.fits: dict[Hashable, Fit] = {}
        self.search_cost, self.bic_penalty = search_cost, 0.0
        self._lowest = np.inf
        self.ratings: dict[Fit, Rating] = {}

    def add(self, key: Hashable, fit: Fit) -> None:
        if key not in self.fits or fit.cost < self.fits[key].cost:
            self.fits[key] = fit
        if fit.cost < 0.9 * self._lowest and not is_oversized(fit):
            self._lowest, self.bic_penalty = fit.cost, bic_penalty(fit, self.search_cost)

    def refined(self, start: Fit, iterations: int) -> Fit:
        """Refine a start for as long as it may become the best."""
        if not self.fits:
            return pursued(start, iterations, least_gain=0.1 * _SLIGHT)
        tie = np.exp(min(self.score(self.best), 0.0) - self.bic_penalty * start.size)
        return pursued(
            start, iterations, tie, float(np.clip(_LEVEL * self.bic_penalty, 1e-5, _SLIGHT))
        )

    def copy(self) -> "Pool":
        other = copy(self)
        other.fits = dict(self.fits)
        return other

    def merge(self, other: "Pool") -> None:
        self.ratings |= other.ratings
        for key, fit in other.fits.items():
            self.add(key, fit)

    def score(self, fit: Fit) -> float:
        """Return the criterion: the lower, the better."""
        return self._rating(fit).score(self.bic_penalty)

    def _rating(self, fit: Fit) -> Rating:
        if fit not in self.ratings:
            self.ratings[fit] = self._rate(fit)
        return self.ratings[fit]

    def ranked(self) -> list[Fit]:
        return sorted(self.fits.values(), key=self.score)

    @property
    def best(self) -> Fit:
        return min(self.fits.values(), key=self.score)

    def climb(
        self, moves: Callable[[Fit], Iterable[_Key]], attempt: Callable[[Fit, _Key], Fit]
    ) -> None:
        """Go round the moves from the best structure, until a whole round brings nothing.

        A move that gains is taken at once, and tried again.
        """
        tried: dict[_Key, float] = {}
        keys, place, idle = list(moves(best := self.best)), 0, 0
        while idle < len(keys) and not (best.task.is_hurried and len(tried) == _HURRIED_MOVES):
            if best.cost < _RETRY * tried.get(key := keys[place], np.inf):
                tried[key] = best.cost
                self.add(key, attempt(best, key))
            if self.score(self.best) < self.score(best) - LEAST_GAIN * self.bic_penalty:
                keys, idle = list(moves(best := self.best)), 0
            else:
                place, idle = place + 1, idle + 1
            place %= max(len(keys), 1)

    def decide(self, *others: Fit) -> Fit:
        """Return the finalist of least held-out error, with a preference for the smaller."""
        ranked = self.ranked()
        if len(ranked) == 1 or not EXACT < ranked[0].cost < np.inf:
            return ranked[0]
        finalists = list(dict.fromkeys([*ranked[:_N_FINALISTS], *others]))
        for fit in ranked[_N_FINALISTS:]:  # and the best of other sizes, in case those overfit
            if all(_is_other_size(fit, other) for other in finalists):
                finalists.append(fit)
        scored = folds(ranked[0].task, max(fit.model.structure.max_lag for fit in finalists))
        best, lowest = ranked[0], 0.0  # a finalist has to beat the mean of the output
        # Held-out error is no lower than the training error, but for luck that all finalists share.
        luck = 0.0
        for fit in finalists if len(scored) > 1 else ():
            rating = self._rating(fit)._replace(overfit=0.0)
            if rating.score(self.bic_penalty) < lowest + luck and not is_oversized(fit):
                rating = rating._replace(input_noise=input_noise_error(fit))
                error = self._held_out_error(fit, rating, scored, lowest + luck)
                score = rating._replace(error=error).score(self.bic_penalty)
                luck = max(luck, np.log(fit.cost / (error + EXACT)))
                best, lowest = (fit, score) if score < lowest else (best, lowest)
        return best

    def _held_out_error(self, fit: Fit, rating: Rating, scored: list[Fold], limit: float) -> float:
        """Hold out fold after fold, but only while the score can still end below the limit."""
        errors = training_errors(fit, scored)
        for place, error in enumerate(held_out_errors(fit, scored)):
            errors[place] = error
            if rating._replace(error=float(np.mean(errors))).score(self.bic_penalty) > limit:
                break
        return float(np.mean(errors))


def _is_other_size(fit: Fit, other: Fit) -> bool:
    fewer_modes = len(fit.model.structure.hidden) < len(other.model.structure.hidden)
    return fewer_modes or abs(np.log(fit.size / other.size)) > _OTHER_SIZE
