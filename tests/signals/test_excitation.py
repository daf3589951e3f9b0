import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sysid.signals import aprbs, chirp, multisine, prbs


@pytest.mark.parametrize("order", [2, 5, 10])
def test_prbs_has_the_two_valued_autocorrelation_of_a_maximal_sequence(order):
    period = 2**order - 1
    u = prbs(period, random_state=order)
    assert [u @ np.roll(u, lag) for lag in range(period)] == [period] + [-1] * (period - 1)


def test_prbs_holds_each_bit_and_repeats():
    u = prbs(200, order=4, hold=3, levels=(0.1, 0.7), random_state=0)
    assert set(u) == {0.1, 0.7}
    np.testing.assert_array_equal(u[:198], np.repeat(u[:198:3], 3))
    np.testing.assert_array_equal(u[45:], u[:-45])


def test_aprbs_switches_with_the_prbs_and_covers_the_range_evenly():
    u = aprbs(500, hold=4, levels=(2, 6), random_state=1)
    np.testing.assert_array_equal(np.diff(u) != 0, np.diff(prbs(500, hold=4, random_state=1)) != 0)
    np.testing.assert_allclose(np.unique(u), np.linspace(2, 6, len(np.unique(u))))


@pytest.mark.parametrize("make", [prbs, aprbs, multisine])
def test_channels_are_uncorrelated_and_seeds_repeat(make):
    u = make(4000, n_channels=3, random_state=0)
    assert np.abs(np.corrcoef(u.T) - np.eye(3)).max() < 0.08
    np.testing.assert_array_equal(u, make(4000, n_channels=3, random_state=0))
    assert not np.array_equal(u, make(4000, n_channels=3, random_state=1))


@pytest.mark.parametrize(("odd", "lines"), [(False, range(7, 30)), (True, range(7, 30, 2))])
def test_multisine_is_flat_in_the_band_and_zero_outside(odd, lines):
    u = multisine(300, period=100, band=(7, 29), dt=0.01, odd=odd, random_state=0)
    np.testing.assert_array_equal(u[100:], u[:200])
    amplitude = np.abs(np.fft.rfft(u[:100]))
    np.testing.assert_allclose(amplitude / amplitude.max(), np.isin(range(51), lines), atol=1e-12)


def test_schroeder_phases_keep_the_peaks_low():
    assert 1 / multisine(4096, band=(0, 0.1), phases="schroeder").std() < 1.75


def test_chirp_follows_its_formula():
    t = np.arange(1000) * 0.01
    linear = np.sin(2 * np.pi * (t + 0.2 * t**2))
    logarithmic = np.sin(2 * np.pi * 10 / np.log(5) * (5 ** (t / 10) - 1))
    np.testing.assert_allclose(chirp(1000, band=(1, 5), dt=0.01), linear, atol=1e-10)
    np.testing.assert_allclose(
        chirp(1000, band=(1, 5), dt=0.01, sweep="logarithmic"), logarithmic, atol=1e-10
    )


@given(st.integers(3, 300), st.floats(-1e6, 1e6), st.floats(1e-3, 1e6))
def test_signals_have_the_length_and_stay_within_the_levels(n, low, span):
    for make in (prbs, aprbs, multisine, chirp):
        u = make(n, levels=(low, low + span))
        assert u.shape == (n,)
        assert low <= u.min() <= u.max() <= low + span


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (prbs, {"hold": 0}, "hold"),
        (prbs, {"order": 40}, "order"),
        (prbs, {"order": 2, "n_channels": 4}, "only 3"),
        (aprbs, {"levels": (1, 1)}, "levels"),
        (multisine, {"band": (1, 10)}, "Nyquist"),
        (multisine, {"band": (0.001, 0.002)}, "Widen"),
        (multisine, {"phases": "zero"}, "phases"),
        (chirp, {"band": (0, 0.1), "sweep": "logarithmic"}, "above zero"),
        (chirp, {"dt": 0}, "dt"),
    ],
)
def test_bad_settings_are_named(make, options, cause):
    with pytest.raises(ValueError, match=cause):
        make(100, **options)
