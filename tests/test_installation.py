import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import benchmarks
import sysid
from tests.platforms import needs_posix_files

NOBODY = 65534


def run(code, prefix=(), **options):
    command = [*prefix, sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_importing_loads_no_slow_library():
    slow = {"control", "matplotlib", "numba", "pandas", "scipy", "sklearn"}
    assert run(f"import sys, sysid; print({slow} & set(sys.modules))") == ["set()"]


@pytest.fixture
def read_only_copy():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own is closed to other users
        source, skip = Path(sysid.__file__).parent, shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, Path(folder, "sysid"), ignore=skip)
        paths = [Path(folder), *Path(folder).rglob("*")]
        for path in paths:
            path.chmod(0o555)
        yield Path(folder)
        for path in paths:
            path.chmod(0o755)


@needs_posix_files
def test_a_fit_needs_no_writable_folder(read_only_copy):
    prefix = []
    if os.getuid() == 0:  # who may write anywhere
        if not (setpriv := shutil.which("setpriv")):
            pytest.skip("cannot run as another user")
        prefix = [setpriv, f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    options = {"env": {"HOME": str(read_only_copy)}, "cwd": read_only_copy, "prefix": prefix}
    try:
        run("import numpy", **options)
    except AssertionError:
        pytest.skip("the other user cannot run this interpreter")
    code = (
        "import numpy as np, sysid; u = np.random.default_rng(0).normal(size=99); "
        "fitted = sysid.VolterraEstimator(memory=1).fit(u, u**2); "
        "print(sysid.__file__); print(*fitted.predict([1, 2]).round(6))"
    )
    file, predicted = run(code, **options)
    assert Path(file).samefile(read_only_copy / "sysid" / "__init__.py")
    assert predicted == "1.0 4.0"
    assert not list(read_only_copy.rglob("__pycache__"))


KERNEL = """
from sysid._core.compiling import kernel

@kernel
def twice(x):
    return 2 * x
"""
FULL_DISK = """
import numba.core.caching as caching
def fail(*_): raise OSError(28, "No space left on device")
caching.IndexDataCacheFile._open_for_write = fail
"""


def test_a_damaged_or_full_cache_costs_only_a_compilation(tmp_path):
    (tmp_path / "module.py").write_text(KERNEL)
    code = "from module import twice; print(twice(2), sum(twice.stats.cache_hits.values()))"
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    assert run(FULL_DISK + code, **options) == run(code, **options) == ["4 0"]
    for ending in ("nbi", "nbc"):
        next(tmp_path.rglob(f"*.{ending}")).write_bytes(b"")
        assert run(code, **options) == ["4 0"]
    assert run(code, **options) == ["4 1"]


def test_a_fit_runs_without_the_compiler():
    code = (
        "import numpy as np, sysid; u = np.random.default_rng(0).normal(size=60); "
        "y = sysid.models.NARMAX({'y[k-1]': 0.5, 'u[k-1]^2': 1.0}).simulate(u); "
        "fit = sysid.NARMAXEstimator(1, 1, 2, solver='L-SHADE', max_evaluations=200, polish=True); "
        "print(round(fit.fit(u, y).score(u, y), 6))"
    )
    assert run(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}) == ["1.0"]


def test_every_benchmark_can_be_imported():
    names = [module.name for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]
    assert "benchmarks.solvers.hard" in names
    for name in names:
        if not name.endswith(".theirs"):  # these run in the peers' environment
            importlib.import_module(name)
