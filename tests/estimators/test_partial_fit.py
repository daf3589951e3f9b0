import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.utils import estimator_checks

from sysid import NARMAXEstimator, VolterraEstimator
from sysid.models import NARMAX

ARX = ["y[k-1]", "u[k]", "u[k-2]", "1"]
COUPLED = {"y1": ["y1[k-1]", "u1[k]", "u2[k-1]^2", "1"], "y2": ["y1[k-2]*u1[k-1]", "y2[k-1]"]}


def plant(n=300, inputs=1, outputs=1, seed=0, noise=0.05):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, (n, inputs))
    drive = (u + 0.3 * u**2) @ rng.uniform(0.5, 1.5, (inputs, outputs))
    y = lfilter([1, 0.5], [1, -0.4], drive, axis=0) + noise * rng.standard_normal((n, outputs))
    return u, y


def feed(estimator, u, y, edges=(1, 2, 3, 5, 6, 40, 41, 100, 101, 102, 103, 200), **options):
    for start, stop in pairwise([0, *(edge for edge in edges if edge < len(y)), len(y)]):
        estimator.partial_fit(None if u is None else u[start:stop], y[start:stop], **options)
    return estimator


def narx(terms=ARX, **arguments):
    return NARMAXEstimator(terms=terms, focus="prediction", **arguments)


def assert_same(streamed, batch):
    assert list(streamed.model_.parameters) == list(batch.model_.parameters)
    np.testing.assert_allclose(streamed.result_.x, batch.result_.x, rtol=1e-8, atol=1e-10)
    assert streamed.result_.fun == pytest.approx(batch.result_.fun, rel=1e-8)


CASES = {
    "volterra": (VolterraEstimator(3), 1, 1),
    "delay and order": (VolterraEstimator(2, order=3, delay=2), 1, 1),
    "ridge": (VolterraEstimator(3, alpha=5.0), 1, 1),
    "channels": (VolterraEstimator(2, alpha=0.5), 2, 2),
    "static": (VolterraEstimator(1), 1, 2),
    "arx": (narx(), 1, 1),
    "sparse": (narx(["u[k-1]^2", "y[k-1]", "y[k-2]*u[k]"]), 1, 1),
    "functions": (narx(["tanh(y[k-1])", "u[k]", "exp(-u[k-1]^2)"]), 1, 1),
    "coupled": (narx(COUPLED), 2, 2),
}


@pytest.mark.filterwarnings("ignore::sysid.exceptions.PoorFitWarning")
@pytest.mark.parametrize("policy", ["estimate", "steady", "rest"])
@pytest.mark.parametrize("case", CASES)
def test_chunks_equal_the_batch_fit_and_go_on_from_a_fit(case, policy):
    estimator, inputs, outputs = CASES[case]
    estimator = clone(estimator).set_params(initial_state=policy)
    u, y = plant(inputs=inputs, outputs=outputs)
    batch = clone(estimator).fit(u, y)
    assert_same(feed(clone(estimator), u, y), batch)
    assert_same(feed(estimator.fit(u[:120], y[:120]), u[120:], y[120:]), batch)


@pytest.mark.filterwarnings("ignore::sysid.exceptions.PoorFitWarning")
@pytest.mark.parametrize("policy", ["estimate", "rest"])
@pytest.mark.parametrize(
    "estimator", [VolterraEstimator(2, order=3), VolterraEstimator(3, alpha=2.0), narx()]
)
@pytest.mark.parametrize(("offset", "scale"), [(1e5, 100.0), (0.0, 1e-9)])
def test_single_samples_in_awkward_units(estimator, policy, offset, scale):
    u, y = plant(120)
    u[:8] = u[0]
    u, y = offset + scale * u[:, 0], 300 + 5 * y[:, 0]
    estimator = clone(estimator).set_params(initial_state=policy)
    batch = clone(estimator).set_params(disturbance="white").fit(u, y)
    for sample in zip(u, y, strict=True):
        estimator.partial_fit(*sample)
    np.testing.assert_allclose(estimator.predict(u), batch.predict(u), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::sysid.exceptions.ExcitationWarning")
def test_undetermined_parameters_are_those_of_the_batch_fit():
    u, y = plant()
    u = np.where(u > 0, 3.0, 1.0)
    streamed = feed(VolterraEstimator(3), u, y, range(1, 300))
    assert_same(streamed, VolterraEstimator(3).fit(u, y))
    assert np.isinf(streamed.standard_errors_["h2[0,0]"])


def test_gaps_in_inputs_and_outputs():
    u, y = plant(inputs=2, outputs=2)
    u[[0, 39, 100, 150, 152], 1], y[:7, 0], y[200:210, 1] = np.nan, np.nan, np.nan
    batch = VolterraEstimator(3).fit(u, y)
    assert_same(feed(VolterraEstimator(3), u, y), batch)
    assert_same(feed(VolterraEstimator(3).fit(u[:101], y[:101]), u[101:], y[101:]), batch)


def test_a_gap_in_a_fed_back_output_costs_the_samples_that_need_it():
    u, y = plant()
    y[100] = np.nan
    rows = np.c_[y[1:-1], u[2:], u[:-2], np.ones(298), y[2:]]
    rows = rows[~np.isnan(rows).any(axis=1)]
    expected = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    np.testing.assert_allclose(feed(narx(), u, y).result_.x, expected, rtol=1e-9)


@pytest.mark.parametrize("policy", ["estimate", "rest"])
def test_no_lag_reaches_across_experiments(policy):
    (u, y), groups = plant(), np.repeat(["a", "b", "c"], 100)
    batch = narx(initial_state=policy).fit(u, y, groups)
    listed = clone(batch).partial_fit([u[:100]], [y[:100]])
    assert_same(listed.partial_fit([u[100:200], u[200:]], [y[100:200], y[200:]]), batch)
    labelled = clone(batch).fit(u[:100], y[:100], groups[:100])
    for part in map(slice, [100, 150, 199, 201], [150, 199, 201, 300]):
        labelled.partial_fit(u[part], y[part], groups=groups[part])
    assert_same(labelled, batch)


@pytest.mark.filterwarnings("ignore::sysid.exceptions.PoorFitWarning")
def test_a_time_series():
    y, terms = plant()[1], ["y[k-1]", "y[k-2]", "1"]
    assert_same(feed(narx(terms), None, y), narx(terms).fit(None, y))


def test_a_fit_chooses_the_structure_and_a_new_fit_forgets():
    u, y = plant(600)
    estimator = VolterraEstimator(alpha="auto").fit(u[:300], y[:300])
    names = list(estimator.model_.parameters)
    assert list(estimator.partial_fit(u[300:], -y[300:]).model_.parameters) == names
    estimator.set_params(memory=3, alpha=0.0).fit(u[:300], y[:300]).partial_fit(u[300:], y[300:])
    assert_same(estimator, VolterraEstimator(3).fit(u, y))


@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_chosen_terms_go_on(offset):
    u, y = plant(600, noise=0.01)
    u = offset + 100 * u
    estimator = NARMAXEstimator(y_lags=1, u_lags=1, degree=2).fit(u[:300], y[:300])
    assert estimator.partial_fit(u[300:], y[300:]).score(u, y) > 0.999


def test_forgetting_is_exponential_weighting():
    u, y = plant()
    rows = np.c_[y[1:-1], u[2:], u[:-2], np.ones(298), y[2:]]
    rows *= np.sqrt(0.95 ** np.arange(298))[::-1, None]
    expected = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    for estimator in (
        feed(narx(forgetting=0.95), u, y),
        feed(narx(forgetting=0.5), u, y, forgetting=0.95),
    ):
        np.testing.assert_allclose(estimator.result_.x, expected, rtol=1e-9)


@pytest.mark.parametrize("jitter", [0.0, 1e-3])
@pytest.mark.parametrize("start", ["fit", "partial_fit"])
@pytest.mark.parametrize("estimator", [VolterraEstimator(5), narx([*ARX, "u[k-1]", "u[k]^2"])])
def test_a_quiet_input_causes_no_wind_up_and_tracking_resumes(estimator, start, jitter):
    rng = np.random.default_rng(0)
    u = np.r_[rng.uniform(-1, 1, 500), rng.normal(0.3, jitter, 50_000), rng.uniform(-1, 1, 500)]
    y = lfilter([1, 0.5], [1, -0.4], u * np.repeat([1, 2], [50_500, 500]))
    y += rng.normal(0, 0.05, len(u))
    estimator = clone(estimator).set_params(forgetting=0.98)
    getattr(estimator, start)(u[:500], y[:500]).partial_fit(u[500:-500], y[500:-500])
    assert estimator.score(u[:500], y[:500]) > 0.98
    assert estimator.partial_fit(u[-500:], y[-500:]).score(u[-500:], y[-500:]) > 0.99


def test_one_quiet_input_keeps_its_terms_while_the_other_is_tracked():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (20_000, 2))
    u[500:, 1] *= 1e-3
    y = np.linspace(1, 2, len(u)) * u[:, 0] - u[:, 1] + rng.normal(0, 0.02, len(u))
    estimator = VolterraEstimator(1, order=1, forgetting=0.98).partial_fit(u, y)
    np.testing.assert_allclose(estimator.result_.x, [0, 2, -1], atol=0.05)


def test_a_single_sine_does_not_lose_what_a_rich_input_has_shown():
    rng = np.random.default_rng(0)
    u = np.r_[rng.uniform(-1, 1, 300), np.sin(0.3 * np.arange(20_000))]
    y = lfilter([1, 0.5, -0.3, 0.2], [1], u) + rng.normal(0, 0.01, len(u))
    estimator = VolterraEstimator(4, order=1).partial_fit(u, y, 0.98)
    np.testing.assert_allclose(estimator.result_.x, [0, 1, 0.5, -0.3, 0.2], atol=0.05)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda u, y: (u, y[1:]), "lengths"),
        (lambda u, y: (u * np.inf, y), "infinity"),
        (lambda u, y: (np.c_[u, u], y), "2 features"),
        (lambda u, y: (u, np.c_[y, y]), "2 column"),
        (lambda u, y: (u, None), "y is None"),
        (lambda u, y: ([u, u - 9], [y, y]), "not finite"),
        (lambda u, y: (u, y, 0.0), "forgetting"),
        (lambda u, y: (u, y, np.nan), "forgetting"),
        (lambda u, y: (u, y, "0.9"), "forgetting"),
        (lambda u, y: (u, y, 1.0, [1, 2]), "one label"),
    ],
)
def test_a_rejected_chunk_changes_nothing(spoil, message):
    u, y = plant()
    estimator = narx(["y[k-1]", "sqrt(u[k] + 2)", "1"]).partial_fit(u[:100], y[:100])
    with pytest.raises(ValueError, match=message):
        estimator.partial_fit(*spoil(u[100:], y[100:]))
    assert_same(estimator.partial_fit(u[100:], y[100:]), clone(estimator).fit(u, y))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (VolterraEstimator(3, loss="huber"), "squared loss"),
        (VolterraEstimator(3, bounds=(-1, 1)), "bounds"),
        (VolterraEstimator(3, solver="IGHS"), "solver='auto'"),
    ],
)
def test_the_method_exists_only_where_it_works(estimator, message):
    assert not hasattr(estimator, "partial_fit")
    with pytest.raises(ValueError, match=message):
        estimator.partial_fit(*plant())


@pytest.mark.parametrize(
    ("estimator", "advice"),
    [
        (VolterraEstimator(), "a number for memory"),
        (VolterraEstimator(5, alpha="auto"), "a number for alpha"),
        (NARMAXEstimator(y_lags=1, u_lags=1, degree=2), "terms="),
    ],
)
def test_an_open_structure_is_chosen_on_the_first_chunk_or_refused(estimator, advice):
    u, y = plant(600)
    with pytest.raises(ValueError, match=f"needs a fixed structure.*{advice}"):
        estimator.partial_fit(u[:1], y[:1])
    with pytest.warns(UserWarning, match=f"first chunk alone.*{advice}"):
        estimator.partial_fit(u[:300], y[:300])
    assert estimator.partial_fit(u[300:], y[300:]).score(u, y) > 0.98


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("check", ["n_features_in_after_fitting", "regressor_multioutput"])
def test_scikit_learns_checks_on_chosen_terms(check):
    estimator = NARMAXEstimator(y_lags=1, u_lags=1, degree=1)
    getattr(estimator_checks, f"check_{check}")("NARMAXEstimator", estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_output_that_was_given_no_term():
    u, y = plant(outputs=2)
    y[:, 1] = np.random.default_rng(1).standard_normal(len(y))
    estimator = NARMAXEstimator(y_lags=0, u_lags=1, degree=1, n_terms=1).fit(u[:200], y[:200])
    assert all(name.startswith("y1") for name in estimator.model_.parameters)
    assert np.isfinite(estimator.partial_fit(u[200:], y[200:]).predict_interval(u)).all()


def test_noise_terms_bad_arguments_and_a_changed_structure_are_refused():
    u, y = plant()
    for estimator in narx([*ARX, "e[k-1]"]), narx([*ARX, "e[k-1]"]).fit(u, y):
        with pytest.raises(ValueError, match="noise terms"):
            estimator.partial_fit(u, y)
    with pytest.raises(ValueError, match="memory"):
        VolterraEstimator(0).partial_fit(u, y)
    with pytest.raises(ValueError, match="memory has changed"):
        VolterraEstimator(3).partial_fit(u, y).set_params(memory=4).partial_fit(u, y)


@pytest.mark.parametrize("start", ["fit", "partial_fit"])
def test_it_pickles_mid_stream_without_the_data(start):
    u, y = plant(20_000)
    estimator = VolterraEstimator(3, disturbance="white")
    saved = pickle.dumps(getattr(clone(estimator), start)(u[:-100], y[:-100]))
    assert len(saved) < 20_000
    assert_same(pickle.loads(saved).partial_fit(u[-100:], y[-100:]), estimator.fit(u, y))


def test_names_are_kept_and_checked():
    u, y = plant()
    u, y = pd.DataFrame(u, columns=["flow"]), pd.Series(y[:, 0], name="heat")
    estimator = feed(narx(["heat[k-1]", "flow[k]"]), u, y)
    assert "heat[k-1]" in estimator.model_.equation()
    assert estimator.predict(u).shape == (300,)
    with pytest.raises(ValueError, match="feature names"):
        estimator.partial_fit(u.rename(columns={"flow": "other"}), y)


@pytest.mark.parametrize("feedback", [0.0, 0.8])
def test_errors_and_intervals_follow_the_stream(feedback):
    rng = np.random.default_rng(0)
    u, model = rng.uniform(-1, 1, 4000), NARMAX({"y[k-1]": feedback, "u[k]": 1.0})
    y = model.simulate(u, e=rng.normal(0, 0.1, len(u)))
    estimator = narx() if feedback else VolterraEstimator(3)
    batch = clone(estimator).fit(u, y)
    assert np.isinf(list(estimator.partial_fit(u[:3], y[:3]).standard_errors_.values())).all()
    assert "not determined" in estimator.summary()
    estimator.partial_fit(u[3:], y[3:])
    assert estimator.standard_errors_ == pytest.approx(batch.standard_errors_, rel=1e-6)
    assert "assumed to be white" in estimator.summary()
    lower, upper = estimator.predict_interval(u)
    assert np.mean((lower < y) & (y < upper)) == pytest.approx(0.95, abs=0.02)
    assert np.std(estimator.predict_ahead(u, y) - y) == pytest.approx(0.1, rel=0.05)
