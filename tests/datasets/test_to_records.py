import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sysid.datasets import TableError, to_records

K = np.arange(200.0)
NAN = np.nan


def log(time, name="time [s]", **columns):
    rows = np.arange(len(time), dtype=float)
    return pd.DataFrame({name: time, "u": rows, "y": -rows} | columns)


def records(stamps, **options):
    return to_records(log(stamps), "u", "y", **options)


def lengths(recording):
    return [len(u) for u in recording.u]


def test_an_even_log_passes_untouched_and_without_notes():
    recording = records(5 + K / 10)
    assert (recording.dt, recording.notes, recording.time_column) == (0.1, [], "time [s]")
    assert_array_equal(recording.y[0]["y"], -K)
    assert_allclose(recording.time[0], 5 + K / 10)


def test_columns_by_loose_name_or_number():
    table = pd.DataFrame({"Heater 1 [%]": K % 2, "T (°C)": K % 3, "t": K, "2": K % 5})
    recording = to_records(table, ["heater_1", "2"], 2)
    assert (list(recording.u[0]), list(recording.y[0])) == (["Heater 1", "2"], ["T"])
    assert recording.units == {"Heater 1": "%", "T": "°C"}
    assert list(to_records(table, "1").u[0]) == ["Heater 1"]
    with pytest.raises(TableError, match=r"'flow' for `inputs`.*1 'Heater 1 \[%\]', 2 'T"):
        to_records(table, "flow")


def test_numbers_count_the_columns_of_the_file(read):
    table = read("t,state,u\n0,idle,5\n1,busy,6")
    assert list(to_records(table, 3).u[0]["u"]) == [5, 6]
    for wanted in (2, "State"):
        with pytest.raises(TableError, match="holds text"):
            to_records(table, wanted)


@pytest.mark.parametrize(
    ("name", "time", "dt"),
    [
        ("Time (ms)", 20 * K, 0.02),
        ("elapsed_min", K, 60),
        ("timeMs", K, 0.001),
        ("millis", K, 0.001),
        ("Zeit", 2 * K, 2),
        ("timestamp", 1.7e9 + K / 100, 0.01),
        ("timestamp", 1.7e12 + 50 * K, 0.05),
        ("when", pd.date_range("2024-03-31", periods=200, freq="min", tz="Europe/Rome"), 60),
        ("T", 20 + K, None),
        ("loop time [ms]", 5 + K % 3, None),
    ],
)
def test_the_time_column_is_found_wherever_it_is(name, time, dt):
    assert to_records(log(time, name).iloc[:, ::-1], "u", "y").dt == dt


def test_an_index_of_dates_is_time():
    table = pd.DataFrame({"u": K}, index=pd.date_range("2024", periods=200, freq="5s"))
    assert to_records(table, "u").dt == 5


@given(st.integers(0, 1000), st.floats(1e-6, 1e4))
def test_jitter_is_accepted_and_reported(seed, dt):
    recording = records(dt * (K + np.random.default_rng(seed).uniform(-0.15, 0.15, 200)))
    assert recording.dt == pytest.approx(dt, rel=0.002)
    assert_array_equal(recording.u[0]["u"], K)
    assert "taken as even" in recording.notes[0]


@pytest.mark.parametrize("dt", [0.1, 0.4, 1.5])
def test_stamps_rounded_to_seconds_do_not_hide_the_rate(dt):
    recording = records(np.floor(K * dt + 1e-9))
    assert recording.dt == pytest.approx(dt, rel=0.01)
    assert_array_equal(recording.u[0]["u"], K)


@pytest.mark.parametrize(
    ("time", "expected", "note"),
    [
        (K + 500 * (K >= 120), [120, 80], "pauses once, at data row 121"),
        (K % 120, [120, 80], "backward once, at data row 121"),
        (K - (K >= 120), [199], "repeats once, at data row 121"),
        (K[::-1], [200], "reversed"),
        (np.append(K[:-1], NAN), [199], "no time stamp"),
        (np.append(K[:-1], 1e4), [199], "single sample"),
    ],
)
@pytest.mark.parametrize("resample", [False, True])
def test_faults_in_time_are_mended_and_reported(time, expected, note, resample):
    recording = records(time, resample=resample)
    assert (lengths(recording), recording.dt) == (expected, 1)
    assert note in " ".join(recording.notes)


def test_a_dropout_keeps_later_samples_in_their_place():
    table = log(K, steady=np.ones(200)).drop([50, 51])
    recording = to_records(table, ["u", "steady"], "y")
    assert_array_equal(recording.y[0]["y"], np.where(np.isin(K, [50, 51]), NAN, -K))
    assert_array_equal(recording.u[0].iloc[50], [NAN, 1])
    assert lengths(to_records(table, "u", "y", max_gap=2)) == [50, 148]


def test_rows_that_share_a_stamp_pool_their_values():
    table = log([0, 1, 1, 2], u=[1, 2, NAN, 3], y=[4, NAN, 5, 6])
    recording = to_records(table, "u", "y")
    assert (list(recording.u[0]["u"]), list(recording.y[0]["y"])) == ([1, 2, 3], [4, 5, 6])


UNEVEN = {
    "random": np.cumsum(np.random.default_rng(0).exponential(1, 200)),
    "a slower half": np.cumsum(np.where(K < 120, 1, 1.2)),
    "a fast burst": np.cumsum(np.where(np.abs(K - 100) < 5, 0.1, 1)),
}


@pytest.mark.parametrize("time", UNEVEN.values(), ids=UNEVEN)
def test_uneven_data_is_resampled_only_on_request(time):
    with pytest.raises(TableError, match="`resample`"):
        records(time)
    recording = records(time, resample=True, dt=0.5)
    grid = np.arange(time[0], time[-1] + 1e-9, 0.5)
    assert_array_equal(recording.u[0]["u"], [K[time <= t + 1e-9][-1] for t in grid])
    assert_allclose(recording.y[0]["y"], np.interp(grid, time, -K), atol=1e-9)


def test_resampling_fills_a_slow_channel_but_not_an_outage():
    y = np.where((K % 2 == 1) | (np.abs(K - 100) < 20), NAN, K)
    recording = to_records(log(K, y=y), "u", "y", resample=True)
    assert_array_equal(recording.y[0]["y"], np.where((np.abs(K - 100) < 20) | (K == 199), NAN, K))


def test_decimation_keeps_a_held_input_and_a_linear_relation():
    steps = np.random.default_rng(0).normal(size=50)
    u = np.repeat(steps, 4)
    recording = to_records(log(K, u=u, y=lfilter([0, 0.1], [1, -0.9], u)), "u", "y", decimate=4)
    y = recording.y[0]["y"].to_numpy()
    assert recording.dt == 4
    assert_allclose(recording.u[0]["u"], steps)
    regressors = np.column_stack([y[:-1], steps[1:], steps[:-1]])
    coefficients, residual, *_ = np.linalg.lstsq(regressors, y[1:])
    assert coefficients[0] == pytest.approx(0.9**4)
    assert residual < 1e-20


def test_a_wild_stamp_does_not_stretch_the_grid():
    assert lengths(records(np.append(K, 1e300), resample=True)) == [200]


def test_time_can_be_ignored():
    recording = records(UNEVEN["random"], time="none", dt=3)
    assert (lengths(recording), recording.dt, recording.time_column) == ([200], 3, None)


@pytest.mark.parametrize(
    ("table", "options", "option"),
    [
        (log(K), {"dt": 2}, "resample"),
        (log(20 * K, "time"), {"dt": 0.02}, "time_unit"),
        (log(K), {"dt": -1}, "dt"),
        (log(K), {"dt": 1e-9, "resample": True}, "dt"),
        (log(K), {"decimate": 0}, "decimate"),
        (log(K), {"decimate": 150}, "decimate"),
        (log(K), {"max_gap": 0.5}, "max_gap"),
        (log(K), {"time": "none", "resample": True}, "time"),
        (log(K), {"time_unit": "weeks"}, "time_unit"),
        (log(45361 + K / 1440, "time"), {}, "time_unit"),
        (log(np.random.default_rng(0).permutation(K), "time"), {}, "time"),
        (log(0 * K), {"time": 1}, "time"),
        (log(K, "time", time_4=K + 0.7), {}, "time"),
        (log(K, u="text"), {}, "inputs"),
        (log(K, y=np.inf), {}, "missing"),
    ],
)
def test_refusals_name_the_option(table, options, option):
    with pytest.raises(TableError, match=f"`{option}`") as caught:
        to_records(table, "u", "y", **options)
    assert caught.value.option == option


@pytest.mark.parametrize(
    ("lag", "options"), [(0, {}), (0.002, {}), (0, {"resample": True}), (0, {"max_gap": 3})]
)
def test_a_step_within_the_first_stamp_is_kept(lag, options):
    time, u = np.r_[0, K + lag], np.r_[0, np.full(200, 50)]
    y = np.r_[20, 20 + 18 * (1 - np.exp(-K / 40))]
    recording = to_records(log(time, u=u, y=y), "u", "y", **options)
    assert_array_equal(recording.u[0]["u"], u)
    assert_allclose(recording.y[0]["y"], y)
    assert_allclose(recording.time[0], np.r_[-1, K] + lag, atol=1e-9)
    assert recording.dt == 1
    assert "one sample earlier" in " ".join(recording.notes)


@pytest.mark.parametrize("restart", [0, 500], ids=["time runs back", "a pause"])
@pytest.mark.parametrize("dt", [None, 0.5, 2])
def test_every_record_keeps_its_opening_step(restart, dt):
    time, u = np.r_[0, 0, K[:21]], np.r_[0, 0, np.ones(21)]
    table = log(np.r_[time, restart + time], u=np.r_[u, 5 - u])
    recording = to_records(table, "u", "y", resample=bool(dt), dt=dt)
    after = int(20 / (dt or 1)) + 1
    assert [list(record["u"]) for record in recording.u] == [[0] + [1] * after, [5] + [4] * after]


def test_a_repeated_stamp_adds_no_sample_unless_it_hides_the_only_earlier_level():
    assert lengths(to_records(log([0, 0, 1, 2], u=[1, 1, 1, 2]), "u", "y")) == [3]
    later = to_records(log([0, 1, 1, 2], u=[0, 0, 1, 1]), "u", "y")
    assert list(later.u[0]["u"]) == [0, 1, 1]


def test_stretches_at_any_rates_lose_no_row_or_are_refused():
    rng, n_read = np.random.default_rng(0), 0
    for _ in range(300):
        lengths = rng.integers(10, 150, rng.integers(2, 5))
        rates = rng.choice([0.001, 0.01, 0.02, 0.05, 0.1, 0.1, 0.1, 0.25, 1], len(lengths))
        steps = np.repeat(rates, lengths)
        steps[np.cumsum(lengths)[:-1]] += rng.choice([0, 0, 3, 600], len(lengths) - 1)
        u, y = rng.normal(size=(2, len(steps)))
        try:
            recording = to_records(pd.DataFrame({"time": steps.cumsum(), "u": u, "y": y}), "u", "y")
        except TableError:
            continue
        found, time = pd.concat(recording.y)["y"], np.concatenate(recording.time)
        assert_array_equal(found.dropna(), y)
        assert_allclose(time[found.notna()], steps.cumsum(), atol=recording.dt / 2)
        n_read += 1
    assert n_read > 20
