import csv
import inspect
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from sysid.cli import main
from sysid.datasets import read_table, to_records
from sysid.models import IIR
from sysid.report._wording import flag


def columns_of(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", skip_header=1).T


def test_simulate_agrees_with_lfilter_and_reads_back(run, log, saved_model):
    time, u, _ = log()
    run("simulate", saved_model, "run.csv", "--save", "out.csv")
    table = read_table("out.csv")
    assert list(table) == ["time [s]", "Flow [l/s]", "Level simulated"]
    np.testing.assert_allclose(table.T, [time, u, lfilter([0, 0.4], [1, -0.8], u)], atol=1e-12)


def test_measured_outputs_set_the_start(run, log, saved_model):
    _, _, y = log()
    late = ["simulate", saved_model, "run.csv", "--header", 1, "--first-line", 102]
    assert np.abs(columns_of(run(*late).stdout)[-1] - y[100:]).max() > 0.3
    assert np.abs(columns_of(run(*late, "-o", "level").stdout)[-1] - y[100:]).max() < 0.05


def test_a_gap_in_the_input_is_a_gap_in_the_simulation(run, log, saved_model):
    log(u=np.array([0, 1, 2, np.nan, 4, 5, 6]))
    simulated = columns_of(run("simulate", saved_model, "run.csv").stdout)[-1]
    assert np.flatnonzero(np.isnan(simulated)).tolist() == [3]


def test_simulate_warns_of_another_sample_time_or_unit(run, log, saved_model):
    log(dt=1.0, header="time,Flow [gpm],Level")
    warned = run("simulate", saved_model, "run.csv").stderr
    assert "--resample --dt 0.5" in warned
    assert "is in gpm" in warned
    assert "taken for the model's" in run("simulate", saved_model, "run.csv", "-i", 3).stderr
    resampled = run("simulate", saved_model, "run.csv", "--resample", "--dt", 0.5)
    assert "sample time is" not in resampled.stderr


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM", "\t=A1", "a;=A1", "a\r=A1"])
def test_written_names_are_no_formulas(run, log, name):
    log()
    IIR([1.0], [1.0], output_names=[name]).save("model.json")
    text = run("simulate", "model.json", "run.csv", "-i", "flow").stdout
    for separator in ",;":
        heads = next(csv.reader(io.StringIO(text), delimiter=separator))
        assert not any(head.strip().startswith(tuple("=+-@")) for head in heads)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "model.json", "run.csv", "-i", 2, "-i", 3], "has 1 input(s)"),
        (["simulate", "model.json", "run.csv", "--save", "run.csv", "--force"], "is an input"),
        (["simulate", "run.csv", "model.json"], "run.csv"),
        (["export", "model.json", "--save", "model.json", "--force"], "is an input"),
        (["export", "model.json", "--save", "run.csv"], "--force"),
        (["export", "model.json", "--name", "a b"], "a b"),
    ],
)
def test_mistakes_are_explained(run, log, saved_model, arguments, message):
    log()
    assert message in run(*arguments, code=1).stderr


def test_export_writes_the_models_c(run, saved_model):
    expected = sysid.load(saved_model).to_c("tank")
    assert run("export", saved_model, "--name", "tank").stdout == expected
    run("export", saved_model, "--name", "tank", "--save", "tank.c")
    assert Path("tank.c").read_text() == expected


def test_inspect_lists_columns_and_advises(run, log):
    log(u=np.repeat([0.0, 1.0], [20, 380]))
    found = json.loads(run("inspect", "run.csv", "--json").stdout)
    assert (found["rows"], found["dt"]) == (400, 0.5)
    flow = {"number": 2, "name": "Flow [l/s]", "unit": "l/s", "min": 0, "max": 1, "missing": 0}
    assert found["columns"][1] == flow
    assert "Warning, excitation" in run("inspect", "run.csv", "-i", "flow", "-o", "level").stdout


def test_inspect_lists_columns_in_spite_of_uneven_time(run):
    Path("run.csv").write_text("time,a\n0,1\n1,2\n1.3,3\n4,2\n4.4,1\n7,1\n")
    result = run("inspect", "run.csv")
    assert "6 rows" in result.stdout
    assert "--resample" in result.stderr


def test_an_ambiguous_file_names_the_flag_that_settles_it(run):
    Path("run.csv").write_text("step;pulses\n1;1.250\n2;2.500\n")
    assert "--decimal" in run("inspect", "run.csv", code=1).stderr
    assert "2500" in run("inspect", "run.csv", "--decimal", ",").stdout


@pytest.mark.parametrize("command", ["fit", "inspect", "simulate"])
def test_every_option_of_the_reader_is_a_flag(command):
    flags = {name for option in main.commands[command].params for name in option.opts}
    for function in (read_table, to_records):
        assert set(map(flag, list(inspect.signature(function).parameters)[1:])) <= flags


def test_real_exports_can_be_inspected(run, data_folder):
    paths = [*(data_folder / "exports").iterdir(), *(data_folder / "tclab").iterdir()]
    assert paths
    for path in paths:
        assert json.loads(run("inspect", path, "--json").stdout)["dt"] > 0


@pytest.mark.parametrize("wrapped", [False, True])
def test_ctrl_c_ends_cleanly(run, saved_model, monkeypatch, wrapped):
    def interrupt(_):
        if wrapped:
            raise SystemError from KeyboardInterrupt()
        raise KeyboardInterrupt

    monkeypatch.setattr(sysid, "load", interrupt, raising=False)
    assert run("export", saved_model, code=130).stderr == "Interrupted.\n"


def test_ctrl_c_in_a_callback_of_the_compiler_is_not_lost(saved_model):
    script = """
import ctypes, sysid, sysid.cli
def interrupt():
    raise KeyboardInterrupt
sysid.load = lambda path: ctypes.CFUNCTYPE(None)(interrupt)()
sysid.cli.main(["export", "model.json"])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (130, "Interrupted.\n")


@pytest.mark.skipif(os.name != "posix", reason="needs EPIPE")
def test_a_closed_pipe_ends_cleanly(saved_model):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "sysid", "export", saved_model]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "sysid", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--input" in result.stdout
    assert "numpy" not in result.stderr


def test_version(run):
    assert run("--version").stdout == f"sysid {sysid.__version__}\n"


@pytest.mark.long  # .ci/run runs the demo too
def test_the_demo_finds_the_plant_and_may_be_rerun(run, monkeypatch):
    result = run("demo")
    assert not result.stderr
    assert Path("sysid-demo/demo.png").read_bytes().startswith(b"\x89PNG")
    found, volterra, true = (float(row.split()[-2]) for row in result.stdout.splitlines()[-8:-5])
    assert found < 1.05 * true
    assert volterra < 0.2 * read_table("sysid-demo/exchanger.csv")["temperature"].std()
    monkeypatch.setattr("sysid.cli._demo._experiment", lambda *_, **__: sys.exit(9))
    run("demo", code=9)  # it gets past the check of the files


def test_the_demo_spares_files_that_are_not_its_own(run):
    Path("exchanger.csv").write_text("mine")
    assert "--force" in run("demo", "--output-dir", ".", code=1).stderr
    assert os.listdir() == ["exchanger.csv"]
