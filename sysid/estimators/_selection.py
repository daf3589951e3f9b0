"""Choosing among structures: a criterion steers the search, and held-out error decides."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from scipy import fft

from sysid._metrics import startup_length
from sysid._typing import Array, Mask
from sysid.estimators._objective import SimulationError
from sysid.estimators._refine import Fit, descend
from sysid.estimators._task import Task
from sysid.solvers._least_squares import LM

_Key = TypeVar("_Key", bound=Hashable)

#: A cost below this is exact to single precision; only the size of a model counts from there.
EXACT = 1e-13
N_FOLDS = 4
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
    quiet = (
        np.convolve(squares, np.ones(10) / 10)[9:] < 4.0 / len(series) + 0.005
        if len(squares)
        else []
    )
    return 1.0 + 2.0 * float(squares[: np.argmax(np.r_[quiet, True]) + 1].sum())


def price(fit: Fit, search_cost: float = 0.0) -> float:
    """Return what a parameter has to gain in log cost: BIC, for correlated residuals.

    ``search_cost`` is the gain, in chi-square, that the best of many useless candidates shows.
    """
    count = max(fit.objective.count, 2)
    time = correlation_time(fit.residuals) if fit.cost > EXACT else 1.0
    independent = max(count / time, min(count, _FEWEST_INDEPENDENT))
    return float(np.log(independent) / independent + search_cost / count)


def criterion(fit: Fit, price: float) -> float:
    """Return the log cost, with the price of the parameters and of unmeasured states."""
    states = 0 if fit.model._structure.measures_state else sum(map(len, fit.hidden))
    count = max(fit.objective.count, 1)
    if 2 * fit.size + states > count and fit.size > 2:  # it could fit anything
        return float(1e3 + fit.size) if np.isfinite(fit.cost) else np.inf
    return float(np.log(max(fit.cost, EXACT)) + price * fit.size + 2.0 * states / count)


class Pool:
    """The fits that a search has made, one a structure."""

    def __init__(self, search_cost: float = 0.0) -> None:
        self.fits: dict[Hashable, Fit] = {}
        self.search_cost, self.price = search_cost, 0.0
        self._lowest = np.inf

    def add(self, key: Hashable, fit: Fit) -> None:
        if key not in self.fits or fit.cost < self.fits[key].cost:
            self.fits[key] = fit
        if fit.cost < 0.9 * self._lowest and criterion(fit, 0.0) < 1e3:
            self._lowest, self.price = fit.cost, price(fit, self.search_cost)

    def score(self, fit: Fit) -> float:
        return criterion(fit, self.price)

    def ranked(self) -> list[Fit]:
        return sorted(self.fits.values(), key=self.score)

    @property
    def best(self) -> Fit:
        return min(self.fits.values(), key=self.score)

    def climb(
        self, moves: Callable[[Fit], Iterable[_Key]], attempt: Callable[[Fit, _Key], Fit]
    ) -> None:
        """Try the structures next to the best one, and go on from each that is better."""
        tried: dict[_Key, float] = {}
        improved = True
        while improved:
            best, improved = self.best, False
            for key in moves(best):
                # A structure is worth another try from a start that is clearly better.
                if best.cost < 0.7 * tried.get(key, np.inf):
                    tried[key] = best.cost
                    self.add(key, attempt(best, key))
                    if improved := self.best is not best:
                        break

    def decide(self, n_finalists: int = 5) -> Fit:
        """Return the finalist of least held-out error, with a preference for the smaller."""
        ranked = self.ranked()
        finalists = ranked[:n_finalists]
        for fit in ranked[n_finalists:]:  # and ever smaller ones, in case all of those overfit
            if fit.size < 0.8 * min(other.size for other in finalists) and len(finalists) < 8:
                finalists.append(fit)
        if len(ranked) == 1 or ranked[0].cost <= EXACT or not np.isfinite(ranked[0].cost):
            return ranked[0]
        scored = folds(ranked[0].task, max(fit.model._structure.lead for fit in finalists))
        # Held-out error already charges for a parameter about as much as AIC does.
        rest = max(self.price - 2.0 / max(ranked[0].objective.count, 2), 0.0)
        scores = [
            np.log(max(held_out_errors(fit, scored).mean(), EXACT)) + rest * fit.size
            for fit in finalists
        ]
        return finalists[int(np.argmin(scores))]


def folds(task: Task, lead: int) -> list[list[Mask]]:
    """Cut the data into stretches to hold out. The start of a record, which sets its state, stays."""
    lengths = [len(u) for u, _ in task.records]
    usable = np.concatenate([np.arange(n) >= lead + startup_length(n) // 2 for n in lengths])
    usable &= np.concatenate([~np.isnan(y).all(axis=1) for _, y in task.records])
    fold = (np.cumsum(usable) - 1) * N_FOLDS // max(usable.sum(), 1)
    masks = (usable & (fold == index) for index in range(N_FOLDS))
    return [np.split(mask, np.cumsum(lengths)[:-1]) for mask in masks if mask.any()]


def held_out_errors(fit: Fit, scored: list[list[Mask]], iterations: int = 3) -> Array:
    """Refit without each fold, and return the mean squared error of the run through that fold."""
    errors = []
    for fold in scored:
        rest = [~mask for mask in fold]
        objective = SimulationError(fit.model, fit.task, fit.free, penalty=fit.penalty, scored=rest)
        refit = descend(fit.but(), LM(n_iterations=iterations, tolerance=1e-5), objective)
        held = np.concatenate([r[mask] for r, mask in zip(refit.residuals, fold, strict=True)])
        held = np.clip(held[~np.isnan(held)], -1e50, 1e50)
        errors.append(np.mean(held**2) if held.size else np.inf)
    return np.array(errors or [fit.cost])
