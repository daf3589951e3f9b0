"""First fits of a Wiener-Hammerstein model: a linear fit, shared between the two filters."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.signal import lfilter

from sysid._core.records import Record
from sysid._core.reduction import regress
from sysid._core.typing import Array
from sysid._engine.data.dead_time import without_gaps
from sysid._engine.data.task import Task
from sysid._engine.fitting.bic import EXACT
from sysid._engine.fitting.fit import Fit
from sysid._engine.fitting.refine import refine
from sysid.estimators._blocks.arrangement import Curve, Linear, SearchBlock, blocks_of, first_filter
from sysid.estimators._blocks.linear_search import linear_search
from sysid.estimators._blocks.search import ChainSearch, CurveSpec, FilterSpec
from sysid.models._blocks.curves import Piecewise, Spline

_MOST_SPLITS = 400


def wiener_hammerstein_search(
    task: Task, first: FilterSpec, curve: CurveSpec, last: FilterSpec
) -> ChainSearch:
    """Rank the ways to share poles and zeros by the curve between them, and refine the best."""
    search = ChainSearch(task, [first, curve, last])
    records = without_gaps(task).excerpt(5000, 2).standard_records
    shape = curve.smooth_first() if curve.kind or curve.degree else Curve(Spline, 7)
    starts = []
    for fit in _linear_fits(task, first, last):
        splits = [_joined(records, shape, *split) for split in _splits(first_filter(fit))]
        splits.sort(key=lambda split: split[0])
        starts += [search.start(blocks) for _, blocks in splits[:5]]
    rough = sorted((refine(start, 6) for start in starts), key=lambda fit: fit.cost)
    finer = sorted((refine(fit, 25) for fit in rough[:6]), key=lambda fit: fit.cost)
    search.offer_blocks([blocks_of(fit) for fit in finer[:3]], 3)
    return search


def _linear_fits(task: Task, first: FilterSpec, last: FilterSpec) -> Iterator[Fit]:
    """Yield fits of several orders: one may spend a pole on distortion and miss a weak true one."""
    whole = FilterSpec(delays=first.delays)
    search = linear_search(task, whole)
    yield (best := search.climb())
    found = first_filter(best)
    orders = range(len(found.a), len(found.a) + 3)
    if first.na is not None and last.na is not None:
        orders = range(first.na + last.na, first.na + last.na + 2)
    earlier = [delay - 1 for delay in found.delays]
    for order in orders if best.cost > EXACT else ():
        yield refine(search.reshaped(best, (whole.of_order(order, earlier),)), 40)


def _real_factors(polynomial: Array) -> list[Array]:
    """Return a polynomial for each real root and each conjugate pair of roots."""
    roots = (root for root in np.roots(polynomial) if root.imag >= 0)
    return [np.array(np.poly([r, r.conjugate()] if r.imag else [r]).real, float) for r in roots]


def _splits(linear: Linear) -> Iterator[tuple[Linear, Linear]]:
    """Yield the ways to write a filter as two in series. Several inputs keep their zeros."""
    single = len(linear.b) == 1 and linear.b.any()
    poles = _real_factors(np.r_[1.0, linear.a])
    zeros = _real_factors(linear.b[0]) if single else []
    count, rng = len(poles) + len(zeros), np.random.default_rng(0)
    every = 2**count <= _MOST_SPLITS
    for sides in (
        product((0, 1), repeat=count) if every else rng.integers(2, size=(_MOST_SPLITS, count))
    ):
        a, b = [np.ones(1), np.ones(1)], [np.ones(1), np.ones(1)]
        for side, factor in zip(sides, poles, strict=False):
            a[side] = np.convolve(a[side], factor)
        for side, factor in zip(sides[len(poles) :], zeros, strict=True):
            b[side] = np.convolve(b[side], factor / np.abs(factor).max())
        front = Linear(a[0][1:], b[0][None] if single else linear.b, 0.0, linear.delays)
        yield front, Linear(a[1][1:], b[1][None], 0.0, (0,))


def _through(linear: Linear, u: Array) -> Array:
    delayed = [np.r_[np.zeros(d), b] for d, b in zip(linear.delays, linear.b, strict=True)]
    y: Array = np.sum(
        [lfilter(b, np.r_[1.0, linear.a], x) for b, x in zip(delayed, u.T, strict=True)], axis=0
    )
    return y


def _joined(
    records: list[Record], curve: Curve, front: Linear, back: Linear
) -> tuple[float, list[SearchBlock]]:
    """Put the best curve between two filters, and return the misfit with the blocks."""
    inner = [_through(front, u) for u, _ in records]
    spread = np.concatenate(inner).std() or 1.0
    assert issubclass(curve.kind, Piecewise)
    blank, rows = curve.kind.blank(curve.degree, np.concatenate(inner) / spread), []
    for x, (_, y) in zip(inner, records, strict=True):
        basis = blank.derivatives(x / spread, np.array(blank.theta))[1]
        filtered = lfilter(back.b[0], np.r_[1.0, back.a], basis, axis=0)
        rows.append(np.c_[filtered, np.ones(len(y)), y][min(len(y) // 5, 200) :])
    table = np.vstack(rows)
    solution = regress(table[:, :-1], table[:, -1], 1e-7)
    misfit = float(np.mean((table[:, :-1] @ solution - table[:, -1]) ** 2))
    size = np.abs(solution[:-1]).max() or 1.0
    blocks: list[SearchBlock] = [
        front.then(1.0 / spread, 0.0),
        [blank.with_theta(solution[:-1] / size)],
        back.then(size, solution[-1]),
    ]
    return misfit, blocks
