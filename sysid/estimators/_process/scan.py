"""Starts for one path: a grid of poles and dead times, with all that is linear solved exactly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import correlate

from sysid._core.reduction import column_norms, regress
from sysid._core.typing import Array, Indices
from sysid._engine.data.onsets import dead_times
from sysid._engine.data.task import Task
from sysid.estimators._process.draft import Draft
from sysid.models._base.noise import NoiseFilter
from sysid.models._base.structure import MAX_LAG
from sysid.models._process.path import Transfer
from sysid.models._process.structure import ProcessStructure

# A start is fitted on about this many rows.
_ROWS = 600
_N_DELAYS = 20


def likely_dead_times(task: Task) -> list[Indices]:
    """Return dead times to try for each input, in samples.

    The grid is enough for a few steps. A quickly changing input needs a guess within a sample or
    two. A regression gives it for short dead times, and a correlation for long ones.
    """
    longest = int(np.clip(task.typical_length * (0.8 if task.has_few_steps else 0.4), 1, MAX_LAG))
    grid = np.r_[0, np.geomspace(1, longest, _N_DELAYS).round()]
    if task.has_few_steps:
        return [np.unique(grid).astype(np.int64)] * task.n_inputs
    guesses = np.c_[dead_times(task), _strongest_lags(task, longest)]
    near = [np.append(grid, pair[:, None] + np.arange(-2, 2)) for pair in guesses]
    return [np.unique(np.clip(delays, 0, longest)).astype(np.int64) for delays in near]


def _strongest_lags(task: Task, longest: int) -> Indices:
    """Return the lag at which the changes of each input correlate most with those of the output."""
    total = np.zeros((longest + 1, task.n_inputs))
    for record in task.standard_records:
        u, y = (np.nan_to_num(np.diff(signal, axis=0, prepend=signal[:1])) for signal in record)
        by_lag = correlate(np.pad(y, ((0, longest), (0, 0))), u[:, ::-1])[len(u) - 1 :]
        total += by_lag[: longest + 1]
    return np.asarray(np.abs(total).argmax(axis=0))


@dataclass(frozen=True)
class Scan:
    """A grid search for one input's path. The draft's other paths change only their gains."""

    task: Task
    draft: Draft
    channel: int

    def best(self, shapes: Sequence[Transfer], delays: Indices) -> Draft:
        """Return the draft with the best of ``shapes``, at the best of these further delays.

        All shapes have one form. The delays are in samples.
        """
        responses = self._parts(shapes, int(delays.max()))
        others = [self._responses([self.draft.transfers[i]], i, 0) for i in self._others]
        found = []
        for index, shape in enumerate(shapes):
            response = [record[:, index] for record in responses]
            candidates, rest = self._rows(response, delays, shape, others)
            costs = _costs(candidates, rest)
            best = int(
                np.argmax(costs <= costs.min() + 1e-9 * len(rest))
            )  # of equals, the shortest
            found.append((costs[best], shape, delays[best], np.c_[candidates[:, best], rest]))
        _, shape, delay, table = min(found, key=lambda trial: trial[0])
        return self._solved(shape, int(delay), regress(table[:, :-1], table[:, -1]).tolist())

    @property
    def _others(self) -> list[int]:
        """The other inputs whose gain in the draft is not zero."""
        return [i for i, path in enumerate(self.draft.transfers) if path.gain and i != self.channel]

    def _parts(self, shapes: Sequence[Transfer], lead: int) -> list[Array]:
        """Return the responses in which the output is linear: (lead + T, shapes, parts) by record.

        The first part is that of the gain. A zero adds a second: the response's change per sample.
        """
        if shapes[0].tau_zero is None:
            return [
                response[:, :, None] for response in self._responses(shapes, self.channel, lead)
            ]
        zeros = 0.0, self.task.context.dt or 1.0
        both = [shape._replace(tau_zero=zero) for shape in shapes for zero in zeros]
        return [
            np.diff(response.reshape(len(response), -1, 2), prepend=0.0)
            for response in self._responses(both, self.channel, lead)
        ]

    def _responses(self, shapes: Sequence[Transfer], channel: int, lead: int) -> list[Array]:
        """Return each record's responses (lead + T, shapes), at gain 1 and from a steady start."""
        structure, found = ProcessStructure.of(shapes[:1], self.task.context.dt), []
        theta = np.column_stack([structure.join([shape._replace(gain=1.0)]) for shape in shapes])
        for u, _ in self.task.standard_records:
            before = 0.0 if self.task.at_rest else u[0, channel]
            inputs = np.r_[np.full(lead, before), u[:, channel]]
            state = structure.held(np.full((1, len(shapes)), before))
            found.append(structure.run(inputs[:, None, None], theta, state)[:, 0])
        return found

    def _rows(
        self, responses: list[Array], delays: Indices, shape: Transfer, others: list[list[Array]]
    ) -> tuple[Array, Array]:
        """Return the delayed responses (rows, delays, parts), and other regressors and the output.

        They are whitened as the task's cost is.
        """
        task, blocks = self.task, []
        stride = max(task.n_samples // _ROWS, 1)
        for index, (response, (_, y)) in enumerate(
            zip(responses, task.standard_records, strict=True)
        ):
            rows = np.arange(len(y)) if task.noise else np.flatnonzero(y == y)[::stride]
            delayed = response[rows[:, None] + (delays.max() - delays)]
            paths = [path[index][rows] for path in others]
            columns = [delayed.reshape(len(rows), len(delays) * response.shape[1]), *paths]
            block = np.hstack([*columns, self._free_terms(shape, rows, index), y[rows]])
            if task.noise:
                block = np.nan_to_num(block)
                NoiseFilter(task.noise, block.shape[1], len(y)).whiten(block[:, None], y == y)
                block = block[y[:, 0] == y[:, 0]][::stride]
            blocks.append(block)
        candidates, rest = np.hsplit(np.vstack(blocks), [len(delays) * responses[0].shape[1]])
        return candidates.reshape(len(rest), len(delays), -1), rest

    def _free_terms(self, shape: Transfer, rows: Indices, record: int) -> Array:
        """Return the level, the ramp of an integrator, and the slowest transient of each record."""
        task = self.task
        time = rows * (task.context.dt or 1.0)
        integrates = any(path.integrator for path in self.draft.but(self.channel, shape).transfers)
        terms = np.column_stack([np.ones(len(rows)), time * integrates])
        if task.steady or task.at_rest:
            return terms
        slowest = np.inf if integrates else max(shape.lags, default=0.0)
        transients = np.zeros((len(rows), len(task.records)))
        transients[:, record] = np.exp(-time / slowest) if slowest else 0.0
        return np.hstack([terms, transients])

    def _solved(self, shape: Transfer, delay: int, coefficients: list[float]) -> Draft:
        dt, values = self.task.context.dt or 1.0, iter(coefficients)
        shape = shape._replace(gain=next(values), dead_time=shape.dead_time + delay * dt)
        if shape.tau_zero is not None:
            shape = shape._replace(tau_zero=dt * next(values) / (shape.gain or 1.0))
        transfers = list(self.draft.but(self.channel, shape).transfers)
        for channel in self._others:
            transfers[channel] = transfers[channel]._replace(gain=next(values))
        return Draft(tuple(transfers), next(values), next(values))


def _costs(candidates: Array, rest: Array) -> Array:
    """Return the least squared error of each candidate (rows, n, parts).

    ``rest`` holds the regressors that all candidates share, and the output as its last column.
    """
    shared, y = rest[:, :-1], rest[:, -1]
    basis, sizes, _ = np.linalg.svd(shared / column_norms(shared), full_matrices=False)
    basis, y = basis[:, sizes > 1e-8], y.copy()
    y -= basis @ (y @ basis)
    costs, earlier = np.full(candidates.shape[1], y @ y), list[Array]()
    for part in np.moveaxis(candidates, 2, 0):  # Gram-Schmidt, for all candidates at once
        direction = part - basis @ (basis.T @ part)
        for other in earlier:
            direction -= other * np.einsum("ij,ij->j", other, direction)
        direction /= column_norms(direction) + 1e-9 * column_norms(part)
        costs -= (y @ direction) ** 2
        earlier.append(direction)
    return costs
