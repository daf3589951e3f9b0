"""One output's least-squares problem, as a triangular factor that samples can be added to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sysid._core.records import Record
from sysid._core.typing import Array, Indices, Mask
from sysid._engine.online.rotations import rotate_in
from sysid.models._base.context import Scaling
from sysid.models._terms.recursion import Recursion
from sysid.models._terms.terms import (
    INPUT,
    OUTPUT,
    Entry,
    Term,
    Variable,
    expand,
    is_monomial,
    ordered,
    variables,
)
from sysid.solvers._frame.objective import Quadratic


@dataclass(frozen=True, eq=False)
class Regression:
    """The terms of one output, and how many samples of a record only fill the model's memory."""

    given: tuple[Term, ...]
    output: int
    max_lag: int
    n_inputs: int
    n_outputs: int

    @cached_property
    def order(self) -> Indices:
        """Low degrees come first, so that a change of origin keeps a factor triangular."""
        return np.argsort([len(term) for term in self.given], kind="stable")

    @cached_property
    def terms(self) -> list[Term]:
        return [ordered(self.given[index]) for index in self.order]

    @cached_property
    def is_polynomial(self) -> bool:
        return all(map(is_monomial, self.terms))

    @cached_property
    def is_complete(self) -> bool:
        """Whether the terms span the same models around any origin."""
        lower = {term[:i] + term[i + 1 :] for term in self.terms for i in range(len(term))}
        return self.is_polynomial and {(), *lower} <= set(self.terms)

    @cached_property
    def structure(self) -> Recursion:
        entries = tuple(Entry(self.output, term) for term in self.terms)
        return Recursion(entries, self.n_inputs, self.n_outputs, "output")

    @cached_property
    def _inputs_used(self) -> Mask:
        """Which inputs (m, p) each term has."""
        used = [{v.channel for v in variables(term) if v.kind == INPUT} for term in self.terms]
        table = [[channel in own for own in used] for channel in range(self.n_inputs)]
        return np.array(table, dtype=bool).reshape(self.n_inputs, len(used))

    def rows(self, signals: Record, first: int) -> tuple[Array, Indices]:
        """Return [regressors, output] of the samples from ``first`` on that lack no value."""
        structure, size, y = self.structure, len(self.terms), signals.y
        times = first + np.flatnonzero(~np.isnan(y[first:, self.output]))
        for kind, channel, lag in structure.used:
            if kind == OUTPUT:
                times = times[~np.isnan(y[times - lag, channel])]
        state, dstate = np.zeros(structure.n_states), np.zeros((structure.n_states, size + 1))
        _, slopes = structure.differentiate(np.hstack(signals), np.zeros(size), state, dstate)
        rows = slopes[times, self.output]
        rows[:, -1] = y[times, self.output]
        return rows, times

    def held(self, quiet: Mask) -> Mask:
        """Say which terms have a quiet input, and last whether all inputs are quiet."""
        if not quiet.any():
            return np.zeros((len(quiet), len(self.terms) + 1), dtype=bool)
        at_rest = quiet[:, self._inputs_used.any(axis=1)].all(axis=1) & self._inputs_used.any()
        return np.column_stack([quiet @ self._inputs_used, at_rest])

    def conversion(self, old: Scaling, new: Scaling) -> Array:
        """Return the matrix that takes a row from the old coordinates to the new."""
        columns = [*self.terms, (Variable(OUTPUT, self.output, 0),)]
        place, matrix = {term: i for i, term in enumerate(columns)}, np.zeros((len(columns),) * 2)
        for column, term in enumerate(columns):
            for part, weight in expand(Entry(self.output, term), new, old).items():
                matrix[place[part.term], column] = weight
        converted: Array = matrix * (old.y_scale[self.output] / new.y_scale[self.output])
        return converted


@dataclass(frozen=True, eq=False)
class EquationFactor:
    """The samples of a regression so far. ``peaks`` is as in `rotate_in`."""

    regression: Regression
    factor: Array
    peaks: Array
    ridge: float = 0.0

    @classmethod
    def of(cls, regression: Regression, factor: Array, count: int, ridge: float) -> Self:
        peaks = np.r_[factor.diagonal()[:-1] ** 2 / max(count, 1), count]
        return cls(regression, np.ascontiguousarray(factor), peaks, ridge)

    @property
    def weight(self) -> float:
        """The number of samples, each counted as far as it is remembered."""
        return float(self.peaks[-1])

    def converted(self, old: Scaling, new: Scaling) -> Self:
        """Return the same samples in other coordinates."""
        if not self.weight or old is new:
            return self
        matrix = self.regression.conversion(old, new)
        peaks = self.peaks * np.r_[matrix.diagonal()[:-1] ** 2, 1.0]
        return replace(self, factor=self.factor @ matrix, peaks=peaks)

    def extended(self, rows: Array, quiet: Mask, forgetting: float) -> Self:
        """Return the factor with more rows. At rest, they only move the constant term."""
        factor, peaks, regression = self.factor.copy(), self.peaks.copy(), self.regression
        constants = int(() in regression.terms[:1])
        rotate_in(factor, peaks, rows, regression.held(quiet), constants, forgetting)
        return replace(self, factor=factor, peaks=peaks)

    def cost(self) -> Quadratic:
        """Return the summed cost of the parameters, in the order in which they were given."""
        order, factor = self.regression.order, self.factor
        rows = factor[:-1]
        if self.ridge:
            rows = np.vstack([rows, np.sqrt(self.ridge) * np.eye(len(factor))[1:-1]])
        return Quadratic(rows[:, order.argsort()], rows[:, -1], float(factor[-1, -1] ** 2))
