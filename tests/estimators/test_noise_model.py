import numpy as np
import pytest
from scipy.signal import lfilter

from sysid._engine.fitting.colour import fit_ar_noise, pieces
from sysid.models._base.noise import NoiseModel


def coloured(n, a=(1, -1.2, 0.5), seed=0):
    return lfilter([1], a, np.random.default_rng(seed).normal(size=n))


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_finds_the_coefficients(missing):
    errors = coloured(30_000)
    errors[np.random.default_rng(1).random(len(errors)) < missing] = np.nan
    colour = fit_ar_noise([errors])
    np.testing.assert_allclose(colour.ar[:2], [1.2, -0.5], atol=0.04)
    assert colour.sigma**2 == pytest.approx(1 / np.nanvar(errors), rel=0.1)


def test_white_noise_is_mostly_called_white():
    assert sum(fit_ar_noise([coloured(300, [1], seed)]).size > 0 for seed in range(100)) <= 6


def test_every_second_sample_still_shows_the_colour():
    errors = coloured(4000, [1, -0.9])
    errors[::2] = np.nan
    np.testing.assert_allclose(fit_ar_noise([errors]).ar[:2], [0, 0.81], atol=0.04)


def test_no_lag_reaches_across_records():
    pairs = np.random.default_rng(0).normal(size=(400, 2))
    pairs[1:, 0] = pairs[:-1, 1]
    assert fit_ar_noise(list(pairs)).size == 0


def test_prediction_matches_a_naive_loop():
    colour, errors = NoiseModel(np.array([1.2, -0.5])), coloured(40)
    errors[[7, 20, 21]] = np.nan

    def naive(k, steps):
        past = [0.0, 0.0]
        for j in range(k + 1):
            known = j <= k - steps and not np.isnan(errors[j])
            past.append(errors[j] if known else 1.2 * past[-1] - 0.5 * past[-2])
        return past[-1]

    for steps in (1, 3, 40):
        expected = [naive(k, steps) for k in range(40)]
        np.testing.assert_allclose(colour.predict(errors, steps), expected, atol=1e-12)


def test_pieces_are_spread_over_the_records():
    chosen = pieces([range(50_000), range(10), range(30_000)], 4000, 4)
    assert {index for index, _ in chosen} == {0, 2}
    assert 4000 <= sum(rows.stop - rows.start for _, rows in chosen) <= 5000
