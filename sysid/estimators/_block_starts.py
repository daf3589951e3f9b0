"""First fits of block models, from which the search for a structure goes on."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.signal import lfilter

from sysid._records import Record
from sysid._typing import Array
from sysid.estimators._chain_search import (
    ChainSearch,
    CurveSpec,
    FilterSpec,
    filter_starts,
    linear_search,
    only_filter,
)
from sysid.estimators._dead_time import dead_times, without_gaps
from sysid.estimators._filter_starts import Shape
from sysid.estimators._links import (
    Curve,
    Linear,
    Link,
    basis,
    blank_curve,
    layout_of,
    links_of,
    with_curve,
)
from sysid.estimators._reduction import lag_matrix, regress
from sysid.estimators._refine import Fit, refine
from sysid.estimators._selection import EXACT
from sysid.estimators._task import Task
from sysid.models._curves import Polynomial, Spline
from sysid.models._limits import Limited
from sysid.models._static import Static

_MOST_SPLITS = 400


def _soft(spec: CurveSpec) -> Curve:
    """Return the curve to begin with. Limits have no slope to follow, so they come later."""
    return Curve(Polynomial, 5) if issubclass(spec.first().kind, Limited) else spec.first()


def _offer(search: ChainSearch, starts: list[list[Link]], keep: int = 1) -> None:
    """Offer starts, after turning their links into what the user fixed."""
    fits = []
    for links in starts:
        fit, layout = search.start(links), layout_of(links)
        wanted = search.allowed(layout)
        fits.append(fit if wanted == layout else search.reshaped(refine(fit, 10), wanted))
    search.offer(fits, keep)


def _stacked(records: list[Record]) -> tuple[Array, Array]:
    return np.vstack([u for u, _ in records]), np.vstack([y for _, y in records])


def hammerstein_search(task: Task, curve: CurveSpec, linear: FilterSpec) -> ChainSearch:
    """Guess the curves, then search for the filter behind them."""
    search, first = ChainSearch(task, [curve, linear]), _soft(curve)
    u = _stacked(task.standard_records)[0]
    for guesses in (_input_curves(task, linear.delays or dead_times(task)), None):
        w = (
            u
            if guesses is None
            else np.column_stack([f(x) for f, x in zip(guesses, u.T, strict=True)])
        )
        inner = linear_search(_behind(task, w), linear).pool.best
        _offer(search, [with_curve([[], only_filter(inner)], 0, first, u, w)])
        if search.pool.best.cost < 0.05:  # the plain input cannot be a better guess than that
            break
    return search


def _behind(task: Task, w: Array) -> Task:
    """Return the task of a filter whose standardised inputs are w."""
    inputs = np.split(
        w * task.scaling.u_scale + task.scaling.u_offset,
        np.cumsum([len(r.u) for r in task.records])[:-1],
    )
    return replace(
        task, records=[Record(u, y) for u, (_, y) in zip(inputs, task.records, strict=True)]
    )


def _input_curves(task: Task, delays: tuple[int, ...]) -> list[Static]:
    """Regress on each power of the inputs as on an input of its own; keep the main combination.

    This is the method of Bai (1998). Unlike a linear fit, it also sees an even curve.
    """
    records, degree = (
        without_gaps(task).standard_records,
        4 if task.n_samples > 150 * task.n_inputs else 2,
    )
    powers = np.arange(1, degree + 1)
    u = _stacked(records)[0]
    whitening = []
    for x in u.T:
        raised = x[:, None] ** powers
        _, values, axes = np.linalg.svd((raised - raised.mean(axis=0)) / np.sqrt(len(x)), False)
        whitening.append(axes.T / np.where(values > 1e-6 * values[0], values, np.inf))
    expanded = [
        Record(
            np.hstack([x[:, None] ** powers @ w for x, w in zip(r.u.T, whitening, strict=True)]),
            r.y,
        )
        for r in records
    ]
    shape = Shape(3, 5, tuple(max(d - 1, 0) for d in delays for _ in powers))
    b = filter_starts(task, expanded, shape, None)[0].b.reshape(task.n_inputs, degree, -1)
    return [
        Polynomial(np.r_[0.0, w @ np.linalg.svd(own)[0][:, 0]])
        for w, own in zip(whitening, b, strict=True)
    ]


def wiener_search(task: Task, linear: FilterSpec, curve: CurveSpec) -> ChainSearch:
    """Start from the best linear fit, which for Gaussian input is the filter (Bussgang 1952)."""
    search, inner = ChainSearch(task, [linear, curve]), linear_search(task, linear)
    fits = inner.pool.ranked()[:2]
    if fits[0].cost > 0.3 and (even := _even_inner_signal(task, linear)) is not None:
        fits.append(linear_search(even, linear).pool.best)
    _offer(
        search, [_with_output_curve([only_filter(fit)], fit, task, _soft(curve)) for fit in fits], 2
    )
    return search


def _with_output_curve(links: list[Link], fit: Fit, task: Task, curve: Curve) -> list[Link]:
    """Append the curve from the fit's output to the measured one."""
    with np.errstate(invalid="ignore"):
        x = _stacked(fit.task.standard_records)[1] - np.vstack(fit.residuals)
    y = _stacked(task.standard_records)[1]
    known = np.isfinite(x + y)[:, 0]
    return with_curve([*links, []], len(links), curve, x[known], y[known])


def _even_inner_signal(task: Task, linear: FilterSpec) -> Task | None:
    """Return a task whose output is the inner signal of an even curve, which no linear fit sees.

    A quadratic kernel is then the impulse response times itself.
    """
    first = min(linear.delays or dead_times(task))
    memory = min(int(np.sqrt(task.n_samples / 2)), 24) // task.n_inputs
    if memory < 2:
        return None
    lags = [
        lag_matrix(u, range(max(first - 1, 0), first + memory)) for u, _ in task.standard_records
    ]
    past, y = np.vstack(lags)[:5000], _stacked(task.standard_records)[1][:5000, 0]
    rows, columns = np.triu_indices(past.shape[1])
    terms = np.c_[past[:, rows] * past[:, columns], past, np.ones(len(past))]
    kernel = np.zeros((past.shape[1],) * 2)
    kernel[rows, columns] = regress(terms[y == y], y[y == y], 1e-3)[: len(rows)]
    response = np.linalg.svd(kernel + kernel.T)[0][:, 0]
    response /= (past @ response).std() or 1.0
    return task.with_outputs([task.scaling.restore(own @ response[:, None]) for own in lags])


def hammerstein_wiener_search(
    task: Task, first: CurveSpec, linear: FilterSpec, last: CurveSpec
) -> ChainSearch:
    """Add the missing curve to a Hammerstein fit and to a Wiener fit."""
    search, u = ChainSearch(task, [first, linear, last]), _stacked(task.standard_records)[0]
    front = hammerstein_search(task, CurveSpec(*_soft(first)), linear).pool.best
    back = wiener_search(task, linear, CurveSpec(*_soft(last))).pool.best
    starts = [
        _with_output_curve(links_of(front), front, task, _soft(last)),
        with_curve([[], *links_of(back)], 0, _soft(first), u, u),
    ]
    _offer(search, starts, 2)
    return search


def wiener_hammerstein_search(
    task: Task, first: FilterSpec, curve: CurveSpec, last: FilterSpec
) -> ChainSearch:
    """Share the poles and zeros of good linear fits between the two filters.

    A linear fit may spend a pole on the distortion and miss a weak true one, so fits of several
    orders are tried.
    """
    search, whole = ChainSearch(task, [first, curve, last]), FilterSpec(delays=first.delays)
    linear = linear_search(task, whole)
    fits = [linear.climb()]
    best, given = only_filter(fits[0]), first.na is not None and last.na is not None
    order = (first.na or 0) + (last.na or 0) if given else len(best.a)
    earlier = first.delays or tuple(max(delay - 1, 0) for delay in best.delays)
    for more in range(2 if given else 3) if fits[0].cost > EXACT else ():
        fits.append(refine(linear.reshaped(fits[0], (whole.of_order(order + more, earlier),)), 40))
    records = without_gaps(task).excerpt(5000, 2).standard_records
    soft = _soft(curve) if curve.kind or curve.degree else Curve(Spline, 7)
    starts = []
    for fit in fits:
        splits = [_joined(records, soft, *split) for split in _splits(only_filter(fit))]
        splits.sort(key=lambda split: split[0])
        starts += [search.start(links) for _, links in splits[:5]]
    rough = sorted((refine(start, 6) for start in starts), key=lambda fit: fit.cost)
    finer = sorted((refine(fit, 25) for fit in rough[:6]), key=lambda fit: fit.cost)
    _offer(search, [links_of(fit) for fit in finer[:3]], 3)
    return search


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
) -> tuple[float, list[Link]]:
    """Put the best curve between two filters, and return the misfit with the links."""
    inner = [_through(front, u) for u, _ in records]
    spread = np.concatenate(inner).std() or 1.0
    blank, rows = blank_curve(curve, np.concatenate(inner) / spread), []
    for x, (_, y) in zip(inner, records, strict=True):
        filtered = lfilter(back.b[0], np.r_[1.0, back.a], basis(blank, x / spread), axis=0)
        rows.append(np.c_[filtered, np.ones(len(y)), y][min(len(y) // 5, 200) :])
    table = np.vstack(rows)
    solution = regress(table[:, :-1], table[:, -1], 1e-7)
    misfit = float(np.mean((table[:, :-1] @ solution - table[:, -1]) ** 2))
    size = np.abs(solution[:-1]).max() or 1.0
    links: list[Link] = [
        front.then(1.0 / spread, 0.0),
        [blank._with(solution[:-1] / size)],
        back.then(size, solution[-1]),
    ]
    return misfit, links
