"""Requests past each limit, under a cap on memory: ``python tests/refusals.py`` (Linux).

It prints a line for each: its name, the CPU time, and the error.
"""

import json
import resource
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from warnings import catch_warnings

import numpy as np

import sysid
from sysid.models import IIR, NARMAX, GreyBox

HEADROOM = 200_000_000
HUGE = 10**10
U, Y = np.random.default_rng(0).standard_normal((2, 300))
WIDE = np.random.default_rng(0).standard_normal((300, 3000))


def fit(family, u=U, **arguments):
    return lambda: getattr(sysid, f"{family}Estimator")(**arguments).fit(u, Y)


def network(units):
    return [[0.5]], [[1.0]], [[1.0]], [[0.0]], np.ones((units, 2)), np.ones((2, units))


def hold(x, u, p):
    return x


def sparse_file(name, size):
    with open(name, "wb") as file:
        file.truncate(size)
    return name


def text_file(name, text):
    Path(name).write_text(text)
    return name


def model_file(**changes):
    """Return the file of a filter, with other values for some keys, wherever they are."""
    IIR([1.0], [1.0, 0.5]).save("model.json")
    document = json.loads(
        Path("model.json").read_text(),
        object_hook=lambda node: {key: changes.get(key, value) for key, value in node.items()},
    )
    return text_file("model.json", json.dumps(document))


REQUESTS = {
    "Volterra parameters": fit("Volterra", memory=10_000, order=20),
    "Volterra parameters, with a choice": fit("Volterra", memory=10_000, alpha="auto"),
    "Volterra memory": fit("Volterra", memory=HUGE),
    "Volterra order": fit("Volterra", order=HUGE),
    "Volterra delay": fit("Volterra", delay=HUGE),
    "Volterra inputs": fit("Volterra", WIDE),
    "Laguerre functions": fit("Volterra", basis="laguerre", memory=HUGE),
    "Laguerre parameters": fit("Volterra", basis="laguerre", memory=200, order=3),
    "Laguerre inputs": fit("Volterra", WIDE, basis="laguerre"),
    "Process inputs": fit("Process", WIDE),
    "Process poles": fit("Process", n_poles=HUGE),
    "Process dead time": fit("Process", dead_time=HUGE),
    "state-space order": fit("StateSpace", n_states=HUGE),
    "state-space parameters": fit("StateSpace", WIDE, n_states=60),
    "state-space inputs": fit("StateSpace", WIDE),
    "state-space model": lambda: sysid.models.StateSpace(np.eye(301), 1, 1, 0),
    "network states": fit("NeuralStateSpace", n_states=HUGE),
    "network units": fit("NeuralStateSpace", n_hidden=HUGE),
    "network members": fit("NeuralStateSpace", n_members=HUGE),
    "network parameters": fit("NeuralStateSpace", WIDE),
    "network size": fit("NeuralStateSpace", n_states=64, n_hidden=300),
    "network model": lambda: sysid.models.NeuralStateSpace(*network(301)),
    "recurrent cells": lambda: sysid.models.RecurrentNetwork(
        np.ones((1, 67)), candidate=np.ones((65, 67))
    ),
    "recurrent signals": fit("Auto", WIDE[:, :80], families=["gru"]),
    "ensemble members": lambda: sysid.models.Ensemble([IIR([1.0], [1.0])] * 101),
    "NARMAX candidates": fit("NARMAX", y_lags=10_000, u_lags=10_000, degree=20),
    "NARMAX lag": fit("NARMAX", y_lags=HUGE),
    "NARMAX list of lags": fit("NARMAX", u_lags=range(HUGE)),
    "NARMAX noise lag": fit("NARMAX", e_lags=HUGE),
    "NARMAX degree": fit("NARMAX", degree=HUGE),
    "NARMAX terms to choose": fit("NARMAX", n_terms=HUGE),
    "NARMAX given terms": fit("NARMAX", terms=[f"u[k-{i}]" for i in range(1, 5002)]),
    "poles": fit("IIR", na=HUGE),
    "numerator": fit("IIR", nb=HUGE),
    "filter parameters": fit("IIR", WIDE[:, :6], nb=1000),
    "filter inputs": fit("IIR", WIDE, nb=1000),
    "dead time": fit("IIR", delay=HUGE),
    "two dead times": fit("WienerHammerstein", delay=(10_000, 10_000)),
    "polynomial": fit("Hammerstein", degree=21),
    "knots": fit("Wiener", nonlinearity="spline", degree=HUGE),
    "grey-box states": lambda: GreyBox(hold, hold, {"p": 1.0}, HUGE),
    "term length": lambda: NARMAX({"u[k]*" * 10**6 + "1": 1.0}),
    "term nesting": lambda: NARMAX({"abs(" * 21 + "u[k]" + ")" * 21: 1.0}),
    "term degree": lambda: NARMAX({f"u[k]^{HUGE}": 1.0}),
    "term lag": lambda: NARMAX({f"u[k-{HUGE}]": 1.0}),
    "linear system": lambda: NARMAX({"u[k-10000]": 1.0}).linearize(0.0),
    "model file": lambda: sysid.load(sparse_file("large.json", 10**9)),
    "dead time in a model file": lambda: sysid.load(model_file(delays=[HUGE])),
    "table file": lambda: sysid.read_table(sparse_file("large.csv", 10**9)),
    "table columns": lambda: sysid.read_table(text_file("wide.csv", ("1," * 10**5 + "1\n") * 3)),
    "table lines": lambda: sysid.read_table(text_file("long.csv", "1\n" * 20_000_001)),
}


def cap_memory():
    sysid.read_table(text_file("small.csv", "u,y\n1,2\n3,4\n"))  # loads the libraries
    fit("Volterra", memory=1)()
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    cap = pages * resource.getpagesize() + HEADROOM
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))


def outcome(request):
    try:
        request()
    except (ValueError, MemoryError) as error:
        return f"{'ValueError' if isinstance(error, ValueError) else 'MemoryError'}: {error}"
    return "accepted"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder), catch_warnings(action="ignore"):
        cap_memory()
        for name, request in REQUESTS.items():
            start = time.process_time()
            message = outcome(request).splitlines()[0][:200]
            print(f"{name}\t{time.process_time() - start:.3f} s\t{message}", flush=True)
