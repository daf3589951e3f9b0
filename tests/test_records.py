import numpy as np
import pandas as pd
import pytest

from sysid import VolterraEstimator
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
