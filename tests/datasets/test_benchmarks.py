import sys
import types
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from sysid.datasets import _benchmark_files, load_benchmark

TANKS = "cascaded_tanks/dataBenchmark.mat"
SIGNALS = {"uEst": [1.0, 2], "yEst": [3.0, 4], "uVal": [5.0, 6], "yVal": [7.0, 8]}


@pytest.fixture
def package(monkeypatch, tmp_path):
    """Empty data folders, a tiny tanks benchmark, and a downloader that touches no network."""

    def fetch(data_file_locations, dir_placement):
        print("downloading")
        folder = Path(dir_placement, "Cascaded_Tanks", "CascadedTanksFiles")
        folder.mkdir(parents=True)
        if isinstance(fake.answer, Exception):
            raise fake.answer
        savemat(folder / "dataBenchmark.mat", fake.answer)

    fake = types.SimpleNamespace(Cascaded_Tanks=fetch, answer=SIGNALS)
    checksum = _benchmark_files._checksum(np.array(list(SIGNALS.values())))
    source = _benchmark_files._SOURCES[TANKS]._replace(checksum=checksum)
    monkeypatch.setitem(_benchmark_files._SOURCES, TANKS, source)
    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", fake)
    monkeypatch.setenv("SYSID_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return fake


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("cascaded_tanks", "Cascaded_Tanks"),
        ("ced", "CED"),
        ("emps", "EMPS"),
        ("silverbox", "Silverbox"),
        ("wiener_hammerstein", "WienerHammerBenchMark"),
    ],
)
def test_splits_are_those_of_the_official_package(name, function, data_folder, monkeypatch):
    official = pytest.importorskip("nonlinear_benchmarks.benchmarks")
    monkeypatch.setattr(official, "cashed_download", lambda *args, **options: "")
    monkeypatch.setattr(official, "loadmat", lambda f: loadmat(data_folder / name / Path(f).name))
    train, tests = getattr(official, function)(always_return_tuples_of_datasets=True)
    benchmark = load_benchmark(name, download=False)
    ours = [*benchmark.train, *benchmark.tests.values()]
    for (u, y), record in zip(ours, [*train, *tests], strict=True):
        np.testing.assert_array_equal(u, record.u)
        np.testing.assert_array_equal(y, record.y)
    assert benchmark.dt == pytest.approx(tests[0].sampling_time, rel=1e-4)
    assert benchmark.n_init == tests[0].state_initialization_window_length


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "split"),
    [("exchanger", 1, 2, 3000), ("winding", slice(5), slice(5, 7), 1500)],
)
def test_daisy_splits(name, inputs, outputs, split, data_folder):
    table = np.loadtxt(data_folder / "daisy" / f"{name}.dat")
    benchmark = load_benchmark(name)
    np.testing.assert_array_equal(benchmark.train[0].u, table[:split, inputs])
    np.testing.assert_array_equal(benchmark.tests["test"].y, table[split:, outputs])


def test_a_download_is_quiet_on_stdout_and_happens_once(package, capsys):
    assert list(load_benchmark("Cascaded Tanks").tests["test"].y) == [7, 8]
    package.answer = Exception("offline")
    assert list(load_benchmark("cascaded_tanks").train[0].u) == [1, 2]
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("answer", "cause"),
    [(Exception("offline"), "offline"), (SIGNALS | {"yVal": [7, 9]}, "checksum")],
)
def test_a_failed_download_keeps_nothing_and_says_what_to_do(package, tmp_path, answer, cause):
    package.answer = answer
    with pytest.raises(FileNotFoundError, match=cause) as caught:
        load_benchmark("cascaded_tanks")
    assert str(tmp_path / "data" / TANKS) in str(caught.value)
    assert not list(tmp_path.rglob("*.mat*"))


def test_each_reason_not_to_download_is_named(package, monkeypatch):
    with pytest.raises(FileNotFoundError, match="turned off"):
        load_benchmark("cascaded_tanks", download=False)
    with pytest.raises(FileNotFoundError, match=r"exchanger\.dat\.gz"):
        load_benchmark("exchanger")
    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", None)
    with pytest.raises(FileNotFoundError, match=r"\[download\]"):
        load_benchmark("cascaded_tanks")


@pytest.mark.parametrize(
    ("text", "cause"), [("1 2 3\n4 5 6", "checksum"), ("<p>", "cannot be read")]
)
def test_a_wrong_local_file_is_refused(package, tmp_path, text, cause):
    (tmp_path / "data/daisy").mkdir(parents=True)
    (tmp_path / "data/daisy/exchanger.dat").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_benchmark("exchanger")


def test_an_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match="silverbox"):
        load_benchmark("goldbox")
