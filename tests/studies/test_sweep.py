import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from sysid import IIREstimator, VolterraEstimator
from sysid.models import IIR
from sysid.studies import load_study, noise_sweep

U, FRESH = np.random.default_rng(0).standard_normal((2, 300))
PLANT = IIR([1.0, 0.5], [1.0])
Y, TEST = PLANT.simulate(U), (FRESH, PLANT.simulate(FRESH))
FIR = VolterraEstimator(memory=2, order=1, initial_state="rest")


def test_errors_follow_the_theory_of_least_squares():
    truth = {"h1[0]": 1.0, "h1[1]": 0.5}
    options = {"n_repeats": 60, "test": TEST, "truth": truth, "random_state": 0}
    sweep = noise_sweep(FIR, U, Y, sigma=[0.01, 1], **options)
    for sigma, mean in sweep.runs.groupby("level").mean(numeric_only=True).iterrows():
        assert mean["training_error"] == pytest.approx(sigma**2 * (1 - 3 / 300), rel=0.04)
        assert mean["test_error"] == pytest.approx(sigma**2 * 3 / 300, rel=0.35)
        assert mean["parameter_error"] == pytest.approx(sigma**2 * 3 / 300, rel=0.35)
        assert mean["snr_db"] == pytest.approx(20 * np.log10(Y.std() / sigma), abs=0.2)


def test_estimators_meet_the_same_noise_and_the_last_third_is_held_out():
    changed = np.r_[Y[:200], Y[200:] + 3]
    estimators = {"a": FIR, "b": VolterraEstimator(memory=2, order=1)}
    sweep = noise_sweep(estimators, pd.Series(U), pd.Series(changed), snr_db=[60], n_repeats=2)
    assert sweep.runs["snr_db"].to_numpy() == pytest.approx(60)
    assert list(sweep.runs["sigma"][:2]) == list(sweep.runs["sigma"][2:])
    assert sweep.table["test_error"].to_numpy() == pytest.approx(9, rel=0.01)
    assert (sweep.table["training_error"] < 1e-5).all()
    assert "parameter_error" not in sweep.table


def test_several_experiments_a_true_model_and_a_stored_folder(tmp_path):
    estimator = IIREstimator(na=0, nb=2, delay=0, fit_intercept=False)
    data = [U[:150], U[150:]], [Y[:150], Y[150:]]
    options = {"n_repeats": 2, "test": TEST, "truth": PLANT, "folder": tmp_path}
    sweep = noise_sweep(estimator, *data, snr_db=[np.inf, 40, 0], **options)
    errors = sweep.table["parameter_error"].to_numpy()
    assert errors[0] < 1e-12 < errors[1] < 1e-4 < errors[2]
    pd.testing.assert_frame_equal(load_study(tmp_path).table, sweep.table)
    axes = sweep.plot()
    assert [ax.get_xlabel() for ax in axes] == ["SNR (dB)"] * 3
    plt.close(axes[0].figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either snr_db or sigma"),
        ({"sigma": [1], "snr_db": [1]}, "either snr_db or sigma"),
        ({"sigma": []}, "different levels"),
        ({"sigma": [1, -1]}, "not negative"),
        ({"sigma": 1, "kind": "pink"}, "^kind must be"),
        ({"sigma": 1, "test": U}, "test must be a pair"),
        ({"sigma": 1, "truth": [1, 2]}, "truth must be"),
        ({"sigma": 1, "truth": {"gain": 1}}, "names none of the fitted"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        noise_sweep(FIR, U, Y, n_repeats=1, **options)


def test_a_time_series_is_refused():
    with pytest.raises(ValueError, match="needs both an input and an output"):
        noise_sweep(FIR, None, Y, sigma=1)
