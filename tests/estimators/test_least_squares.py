"""The linear algebra under the estimators, against NumPy and brute force."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sysid._core.reduction import Reduction
from sysid._engine.fitting.losses import SQUARED, Huber, PNorm
from sysid._engine.fitting.objective import SimulationError
from sysid._engine.selection.subsets import best_subsets
from tests.families import FAMILIES, every_family, rough_fit


@given(
    st.integers(0, 999), st.lists(st.integers(1, 60), min_size=2, max_size=5), st.integers(0, 10)
)
def test_any_blocks_reduce_to_the_same_singular_values(seed, sizes, decades):
    rng = np.random.default_rng(seed)
    mixing = np.linalg.qr(rng.normal(size=(6, 6)))[0] * np.logspace(0, -decades, 6)[:, None]
    blocks, reduction = [rng.normal(size=(n, 6)) @ mixing for n in [6, *sizes]], Reduction(6)
    for block in blocks:
        reduction.add(block.copy())
    expected = np.linalg.svd(np.vstack(blocks), compute_uv=False)
    assert_allclose(np.linalg.svd(reduction.factor(), compute_uv=False), expected, rtol=1e-4)


def test_exchanges_drop_a_decoy_that_forward_selection_takes_first():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 9))
    y = X[:, :3].sum(axis=1) + 0.1 * rng.normal(size=200)
    X[:, 8] = y + 0.5 * rng.normal(size=200)
    found = best_subsets(np.c_[X, y].T @ np.c_[X, y], [], 4, 0.0)
    for size, subset in found.items():
        errors = {s: np.linalg.lstsq(X[:, s], y)[1][0] for s in combinations(range(9), size)}
        assert tuple(sorted(subset.chosen)) == min(errors, key=errors.get)
        assert subset.error == pytest.approx(min(errors.values()))
    assert (found[1].chosen, sorted(found[3].chosen)) == ((8,), [0, 1, 2])


def objective_of(family, loss):
    records = [family.record(80, noise=0.1, seed=seed) for seed in range(2)]
    records[0][1][[0, 30]] = np.nan
    estimator = family.fixed()
    fit = rough_fit(estimator, *map(list, zip(*records, strict=True)))
    return SimulationError(fit.model, fit.task, fit.free, loss), fit.x + 0.01


@every_family
@pytest.mark.parametrize("loss", [SQUARED, Huber(0.1), PNorm(0.3, 6.0)])
def test_the_gradient_is_that_of_the_cost(family, loss):
    objective, x = objective_of(family, loss)
    steps = 1e-6 * np.eye(len(x))
    expected = (objective.costs(x + steps) - objective.costs(x - steps)) / 2e-6
    rounding = 1e-8 * max(objective.costs(x[None])[0], 1.0)
    assert_allclose(objective.gradient(x), expected, rtol=1e-4, atol=rounding)


def test_a_cutoff_only_spares_the_losers():
    family, rng = FAMILIES["iir"], np.random.default_rng(0)
    estimator = family.fixed()
    fit = rough_fit(estimator, *family.record(20_000, 0.1))
    candidates = fit.x + rng.normal(0, 0.3, (64, len(fit.x)))
    full = fit.objective.costs(candidates)
    cutoff = np.full(64, np.median(full))
    cut, winners = fit.objective.costs(candidates, cutoff), full <= cutoff
    assert_allclose(cut[winners], full[winners])
    assert (cut[~winners] > cutoff[0]).all()
