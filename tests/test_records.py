import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from sysid import NARMAXEstimator, VolterraEstimator
from tests.families import FAMILIES

U, Y = FAMILIES["volterra"].record(100)


@pytest.mark.parametrize(
    ("given", "expected"),
    [(("value", "value"), ("value", "y")), ((None, "u"), ("u_", "u")), (("y", None), ("y", "y_"))],
)
def test_names_that_clash_give_way(given, expected):
    u, y = pd.Series(U, name=given[0]), pd.Series(Y, name=given[1])
    fitted = VolterraEstimator(3).fit(u, y)
    assert fitted.model_.input_names + fitted.model_.output_names == expected
    assert fitted.score(u, y) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("u", "y", "groups", "message"),
    [
        (U, Y, np.where(np.arange(100) == 7, np.nan, 1), "groups contains NaN in row 7"),
        (U, Y, np.arange(100) % 2, "sort them by group"),
        (U, Y, np.arange(100) // 2, "50 records of 100 sample.* of which 0 count"),
        (U, Y, [0], "one label for each of 100 rows"),
        ([U, U], [Y], None, "u holds 2 experiments and y holds 1"),
        ([U, U], Y, None, "a list for both"),
        ([U, np.c_[U, U]], [Y, Y], None, "Experiment 1 has the channels"),
        ([list(U)] * 2, [list(Y)] * 2, None, "Time runs down the rows"),
        (U, Y * np.nan, None, "NaN in every row"),
    ],
)
def test_a_wrong_layout_is_explained(u, y, groups, message):
    with pytest.raises(ValueError, match=message):
        VolterraEstimator(3).fit(u, y, groups)


def table_plant(n_inputs, n_outputs):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(120, n_inputs))
    y = lfilter([0, 1], [1, -0.5], u @ rng.normal(size=(n_inputs, n_outputs)), axis=0)
    return u, y + 0.01 * rng.normal(size=y.shape)


@pytest.mark.parametrize("shape", [(3, 1), (1, 1), (3, 3), (1, 2), (6, 2), (6, 5)])
def test_a_list_of_rows_is_a_table(shape):
    u, y = table_plant(*shape)
    groups, weights = np.arange(120) // 60, np.arange(120.0)

    def results(rows):
        fitted = NARMAXEstimator(1, 1, degree=1).fit(rows(u), rows(y))
        return [
            fitted.predict(rows(u)),
            fitted.predict(rows(u[:2])),
            fitted.predict(rows(u), y_init=rows(y[:5])),
            fitted.predict(rows(u), groups=groups),
            fitted.predict_interval(rows(u)),
            fitted.predict_ahead(rows(u), rows(y)),
            fitted.score(rows(u), rows(y), sample_weight=weights),
            fitted.score(rows(u), y),
            fitted.partial_fit(rows(u[:7]), rows(y[:7])).result_.x,
        ]

    for got, expected in zip(results(list), results(np.ndarray.tolist), strict=True):
        assert type(got) is type(expected)
        assert_array_equal(got, expected)


def test_a_few_wide_rows_beside_flat_outputs_are_a_table():
    u, y = table_plant(3, 1)
    first, second = (VolterraEstimator(2).fit(u, y[:, 0]) for _ in range(2))
    first.partial_fit(list(u[:2]), list(y[:2, 0]))
    assert_array_equal(first.result_.x, second.partial_fit(u[:2], y[:2, 0]).result_.x)


def test_many_short_experiments_stay_experiments():
    u, y = (signal[:, 0] for signal in table_plant(1, 1))
    listed = NARMAXEstimator(1, 1, degree=1).fit(np.split(u, 20), np.split(y, 20))
    grouped = NARMAXEstimator(1, 1, degree=1).fit(u, y, groups=np.arange(120) // 6)
    assert_array_equal(listed.result_.x, grouped.result_.x)
    runs = listed.predict(np.split(u, 40), y_init=np.split(y[::3], 40))
    assert_array_equal(runs[7], listed.predict(u[21:24], y_init=y[21:22]))


def test_experiments_of_unequal_u_and_y_are_not_taken_for_rows():
    with pytest.raises(ValueError, match=r"u\[0\] has 100 samples and y\[0\] has 99"):
        VolterraEstimator(3).fit([U, U], [Y[1:], Y[1:]])
