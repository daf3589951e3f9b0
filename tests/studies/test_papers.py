import numpy as np
import pandas as pd
import pytest

from sysid.studies import reproduce
from sysid.studies._catalogue import select
from sysid.studies._papers import _li
from sysid.studies._papers._bench import Bench, published

FULL_SIZE = Bench(quick=False, dimension=30, entropy=0, n_jobs=None, folder=None, verbose=False)


@pytest.mark.parametrize("name", ["1a N=5", "1a N=8", "2a N=8"])
def test_ighs_has_the_lowest_mean_of_the_harmony_searches(name):
    study = _li.compare(FULL_SIZE, name, _li.EXAMPLES[name])
    assert len(study.runs) == 80
    assert study.table["mean"].idxmin() == "IGHS"
    assert study.table["best"].min() >= study.optimum


@pytest.mark.parametrize("name", ["1b N=5", "1b N=8", "2b N=8"])
def test_with_periodic_input_the_published_best_is_the_exact_optimum(name):
    example = _li.EXAMPLES[name]._replace(sigma=None)
    with pytest.warns(UserWarning):  # noqa: PT030 (a sine excites too little)
        optimum = example.estimator.fit(*example.record(0)).result_.fun
    assert optimum == pytest.approx(published("li-table-4", 2)["best"][name, "IGHS"], rel=0.005)


def test_example_1_of_table_6_is_within_the_scatter_of_100_samples():
    table = _li.snr_table(FULL_SIZE).loc[["1a N=5", "1a N=8", "1b N=5", "1b N=8"]]
    deviations = (table["published snr_db"] - table["snr_db"]) / table["scatter"]
    assert len(deviations) == 32
    assert (deviations.abs() < 3).all()
    assert 0.5 < np.sqrt(np.mean(deviations**2)) < 1.5


def test_li_solvers():
    found = reproduce("li-solvers", quick=True)
    table = found.tables["li-table-4"]
    assert len(table) == 24
    assert table.notna().all(axis=None)
    assert table.loc[("2a N=8", "IGHS"), "published mean"] == 3.6581
    assert (table["best"] >= table["exact optimum"] * (1 - 1e-9)).all()
    assert (table["exact optimum"] >= table["without bounds"] * (1 - 1e-6)).all()
    # The reference minimises the paper's own cost, with no noise model.
    assert table.loc[("2a N=8", "IGHS"), "without bounds"] == pytest.approx(0.1625, abs=1e-4)
    rules = found.tables["li-nghs-rules"]
    assert (rules["greedy"] != rules["any harmony"]).all()
    assert found.tables["li-table-5"].notna().all(axis=None)


def test_li_noise():
    table = reproduce("li-noise", quick=True).tables["li-table-7"]
    assert table.notna().all(axis=None)
    assert table.loc[("1b N=5", 0.2, "IGHS"), "mean"] == pytest.approx(0.043809, rel=0.5)


@pytest.mark.long
def test_luo_functions():
    tables = reproduce("luo-functions", quick=True, dimension=10).tables
    errors, tests = tables["luo-tables-4-and-5"], tables["luo-tables-6-to-12"]
    assert (len(errors), len(tests)) == (80, 64)
    assert tables["luo-cgwo-draws"].notna().sum().tolist() == [16, 16]
    assert tests.loc[("F6", "GWO"), "published p"] == 0.3507
    assert errors.loc[("F1", "GWO"), "shifted mean"] > 10 * errors.loc[("F1", "GWO"), "mean"]


def test_lee():
    tables = reproduce("lee", quick=True).tables
    assert tables["lee-table-4"]["published error"].count() == 21
    coefficients = tables["lee-table-6"].iloc[:, :5]
    for row in [("true", ""), ("auto", "ours"), ("DELS-BP", "published")]:
        expected = [-0.5926, -0.1193, 0.4404, 0, -0.4404]
        assert list(coefficients.loc[row]) == pytest.approx(expected, abs=1e-7)
    noisy = tables["lee-table-7"].loc[("auto", "ours")]
    assert noisy["parameter error"] == pytest.approx(0.0663, abs=1e-4)  # as with no noise model


def test_tian():
    tables = reproduce("tian", quick=True).tables
    known, estimated = (tables[f"tian-table-1-{case}-noise"] for case in ("known", "estimated"))
    assert known["published ABCPSO"].count() == 19
    terms = known.dropna(subset="true")
    pd.testing.assert_series_equal(terms["auto"], terms["true"], check_names=False)
    assert estimated.loc[(3, "mean error"), "auto"] == pytest.approx(0.05**2 / 3 / 2, rel=0.15)


def test_a_paper_is_all_of_its_parts():
    assert select("LUO") == ["luo-functions", "luo-filter"]
