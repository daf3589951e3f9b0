"""Choosing among structures: a criterion steers the search, and held-out error decides."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import fft

from sysid._core.typing import Array
from sysid._engine.fitting.refine import Fit
from sysid._engine.selection.held_out import (
    folds,
    held_out_error,
    input_noise_error,
    instability_penalty,
)

_Key = TypeVar("_Key", bound=Hashable)

#: A cost below this is exact to single precision; only the size of a model counts from there.
EXACT = 1e-13
_N_FINALISTS = 8
_OVERSIZED = 1e3
# After this gain in log cost, the other neighbours are not worth trying.
_CLEAR_GAIN = 0.4
_FEWEST_INDEPENDENT = 30


def correlation_time(residuals: Sequence[Array]) -> float:
    """Return how many residuals carry the information of one independent sample."""
    series = np.nan_to_num(np.concatenate(residuals), posinf=0.0, neginf=0.0)
    if not 0.0 < (size := np.abs(series).max()) < 1e100:
        return 1.0
    spectrum = np.abs(fft.rfft(series / size, fft.next_fast_len(2 * len(series)), axis=0)) ** 2
    covariance = fft.irfft(spectrum.sum(axis=1))[: len(series) // 8 + 1]
    squares = (covariance[1:] / covariance[0]) ** 2
    # Summed while they stand out of the scatter that white residuals would show.
    quiet = np.convolve(np.r_[squares, 0.0], np.ones(10) / 10)[9:] < 4.0 / len(series) + 0.005
    return 1.0 + 2.0 * float(squares[: np.argmax(quiet) + 1].sum())


def bic_penalty(fit: Fit, search_cost: float = 0.0) -> float:
    """Return what a parameter has to gain in log cost: BIC, for correlated residuals.

    ``search_cost`` is the gain, in chi-square, that the best of many useless candidates shows.
    """
    count = max(fit.objective.count, 2)
    time = correlation_time(fit.residuals) if fit.cost > EXACT else 1.0
    independent = max(count / time, min(count, _FEWEST_INDEPENDENT))
    return float(np.log(independent) / independent + search_cost / count)


def merit(fit: Fit) -> float:
    """Return the log cost, with a charge for the unmeasured states that were fitted."""
    states = 0 if fit.model.structure.measures_state else sum(map(len, fit.hidden))
    count = max(fit.objective.count, 1)
    if 2 * fit.size + states > count and fit.size > 2:  # it could fit anything
        return _OVERSIZED + fit.size if np.isfinite(fit.cost) else np.inf
    return float(np.log(max(fit.cost, EXACT)) + 2.0 * states / count)


class _Rating(NamedTuple):
    merit: float
    instability_penalty: float
    size: int


def _rate(fit: Fit) -> _Rating:
    if not EXACT < fit.cost < 1.0:
        return _Rating(merit(fit), 0.0, fit.size)
    # Glitches can swamp the error of every finalist, so they have to steer the search itself.
    jitter = input_noise_error(fit) if fit.task.n_inputs and fit.task.probe[1].any() else 0.0
    return _Rating(merit(fit) + np.log1p(jitter / fit.cost), instability_penalty(fit), fit.size)


class Pool:
    """The fits that a search has made, one a structure."""

    def __init__(self, search_cost: float = 0.0) -> None:
        self.fits: dict[Hashable, Fit] = {}
        self.search_cost, self.bic_penalty = search_cost, 0.0
        self._lowest = np.inf
        self._ratings: dict[Fit, _Rating] = {}

    def add(self, key: Hashable, fit: Fit) -> None:
        if key not in self.fits or fit.cost < self.fits[key].cost:
            self.fits[key] = fit
        if fit.cost < 0.9 * self._lowest and merit(fit) < _OVERSIZED:
            self._lowest, self.bic_penalty = fit.cost, bic_penalty(fit, self.search_cost)

    def merge(self, other: "Pool") -> None:
        self._ratings |= other._ratings
        for key, fit in other.fits.items():
            self.add(key, fit)

    def score(self, fit: Fit) -> float:
        """Return the criterion: the lower, the better."""
        if (rating := self._ratings.get(fit)) is None:
            rating = self._ratings[fit] = _rate(fit)
        return rating.merit + rating.instability_penalty + self.bic_penalty * rating.size

    def ranked(self) -> list[Fit]:
        return sorted(self.fits.values(), key=self.score)

    @property
    def best(self) -> Fit:
        return min(self.fits.values(), key=self.score)

    def climb(
        self, moves: Callable[[Fit], Iterable[_Key]], attempt: Callable[[Fit, _Key], Fit]
    ) -> None:
        """Try the structures next to the best one, and go on from the best of them."""
        tried: dict[_Key, float] = {}
        while True:
            best = self.best
            for key in moves(best):
                # A structure is worth another try from a start that is clearly better.
                if best.cost < 0.7 * tried.get(key, np.inf):
                    tried[key] = best.cost
                    self.add(key, attempt(best, key))
                    if self.score(self.fits[key]) < self.score(best) - _CLEAR_GAIN:
                        break
            if not self.score(self.best) < self.score(best) - 0.3 * self.bic_penalty:
                return

    def decide(self, *others: Fit) -> Fit:
        """Return the finalist of least held-out error, with a preference for the smaller."""
        ranked = self.ranked()
        if len(ranked) == 1 or not EXACT < ranked[0].cost < np.inf:
            return ranked[0]
        finalists = list(dict.fromkeys([*ranked[:_N_FINALISTS], *others]))
        for fit in ranked[_N_FINALISTS:]:  # and the best of other sizes, in case those overfit
            if all(abs(np.log(fit.size / other.size)) > 0.15 for other in finalists):
                finalists.append(fit)
        scored = folds(ranked[0].task, max(fit.model.structure.max_lag for fit in finalists))
        best, lowest = ranked[0], 0.0  # a finalist has to beat the mean of the output
        for fit in finalists if len(scored) > 1 else ():
            if self.score(fit) < lowest + 0.1:  # held-out error is hardly below that of the fit
                error = np.mean([held_out_error(fit, fold) for fold in scored]) + input_noise_error(
                    fit
                )
                score = (
                    np.log(max(error, EXACT))
                    + self.bic_penalty * fit.size
                    + self._ratings[fit].instability_penalty
                )
                best, lowest = (fit, score) if score < lowest else (best, lowest)
        return best
