"""Limits, interruption, and compiled code in a read-only install."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import build, python, simulated

import iqreg
from iqreg import _parallel
from iqreg.core import jit
from iqreg.datasets import make_random_scm
from iqreg.design import limits


def test_too_many_sets_are_refused():
    model = simulated(make_random_scm(100, p=25))
    with pytest.raises(ValueError, match="20 free terms.*optimizer='auto'"):
        model.fit(optimizer="enumerate")
    with pytest.raises(ValueError, match="max_terms"):
        model.invariant_sets()
    assert model.fit(gamma=5, optimizer="enumerate", max_terms=1).search.completed


def test_huge_design_is_refused_before_it_is_built():
    n = 200_000
    data = {"y": np.arange(n) ** 0.5, "id": np.arange(n) // 2, "site": np.arange(n) % 2}
    with pytest.raises(ValueError, match=r"too large.*C\(id\) alone"):
        build(data, "y ~ C(id)")


def test_too_many_environments_are_refused(table, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 1_000_000)
    with pytest.raises(ValueError, match="too many environments"):
        build(table, env=np.arange(900) // 10)


@pytest.mark.filterwarnings("ignore::iqreg.SimilarEnvironmentsWarning")
def test_five_hundred_environments_with_their_own_intercepts():
    rng, env = np.random.default_rng(0), np.arange(20_000) // 40
    x, z = rng.normal(size=(2, 20_000))
    data = {
        "y": x + rng.normal(size=500)[env] + rng.normal(size=20_000),
        "x": x,
        "z": z,
        "site": env,
    }
    res = build(data, "y ~ x + z", env_intercepts=True).fit(progress=False)
    assert res.selected == ["x"] and res.invariance_test().df == 499


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
@pytest.mark.parametrize(
    "n, p, optimizer",
    [
        (500, 60, "'branch-and-bound'"),
        (150_000, 30, "'branch-and-bound'"),
        (500, 20, "iqreg.Gumbel(steps=10**7)"),
    ],
)
def test_ctrl_c_stops_a_fit_that_would_not_end(n, p, optimizer):
    code = f"""
import signal, iqreg
signal.signal(signal.SIGINT, signal.default_int_handler)
def model(n, p):
    data = iqreg.datasets.make_random_scm(n, p=p).data
    return iqreg.InvariantQuantReg.from_formula("y ~ .", data, env="env")
model(100, 4).fit(gamma=5, optimizer="gumbel")
large = model({n}, {p})
print("ready", flush=True)
large.fit(estimator="ks-iqr", optimizer={optimizer})
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()


def test_unwritable_install_caches_elsewhere_or_does_without(tmp_path):
    """A file named __pycache__ blocks the folder even for root."""
    shutil.copytree(
        Path(iqreg.__file__).parent,
        tmp_path / "iqreg",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (tmp_path / "iqreg" / "core" / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    code = """
import numpy, iqreg.core.kernels as k
value = k.smoothed_loss(numpy.zeros(1), 0.5, 1.0, 2)[0, 0]
print(value, sum(k.smooth.dispatcher.stats.cache_hits.values()))
"""

    def run(home):
        env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
        return python(
            code, cwd=tmp_path, env={**env, "HOME": str(home), "XDG_CACHE_HOME": str(home)}
        ).split()

    assert run(tmp_path / "blocked") == ["0.25", "0"]
    assert [run(tmp_path / "home") for _ in range(2)] == [["0.25", "0"], ["0.25", "1"]]


def test_a_change_to_a_called_file_reaches_the_machine_code(tmp_path):
    """As after pip install -U: one file changes, and the old cache stays behind."""
    core = tmp_path / "iqreg" / "core"
    core.mkdir(parents=True)
    shutil.copy(Path(iqreg.__file__).parent / "core" / "jit.py", core)
    shutil.copy(Path(iqreg.__file__).parent / "_parallel.py", core.parent)
    (core.parent / "__init__.py").touch()
    source = "from iqreg.core.jit import compiled\n{}\n@compiled\ndef {}():\n    return {}\n"
    (core / "outer.py").write_text(source.format("from .inner import inner", "outer", "inner()"))
    code = (
        "from iqreg.core.outer import outer; print(outer(), len(outer.dispatcher.stats.cache_hits))"
    )
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    for value in (1, 20):
        (core / "inner.py").write_text(source.format("", "inner", value))
        runs = [python(code, cwd=tmp_path, env=env) for _ in range(2)]
        assert runs == [f"{value} 0\n", f"{value} 1\n"]
    assert len(list(core.rglob("outer*.nbi"))) == 1


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_ctrl_c_is_always_a_keyboard_interrupt():
    code = """
import os, signal, threading, iqreg
signal.signal(signal.SIGINT, signal.default_int_handler)
model = iqreg.InvariantQuantReg.from_formula("y ~ .", iqreg.datasets.make_model1().data, "env")
model.fit(estimator="ks-iqr")
for i in range(30):
    try:
        threading.Timer(0.02 + 0.001 * i, os.kill, (os.getpid(), signal.SIGINT)).start()
        while True:
            model.fit(estimator="ks-iqr", progress=False)
    except BaseException as error:
        print(type(error).__name__)
"""
    assert python(code, timeout=200).split() == ["KeyboardInterrupt"] * 30


def test_compiling_is_announced_once_and_a_log_is_not_flooded(capsys, monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(_parallel, "_announced", set())
    monkeypatch.setattr(_parallel, "PROGRESS_DELAY", 0.01)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with _parallel.progress_bar("work", "steps", None, True) as tick:
        numba.njit(double)(1)
        assert "is compiling" not in capsys.readouterr().err
        for value in (1, 1.5):
            jit._Entry(numba.njit(double))(value)
        for _ in range(60):
            time.sleep(0.01)
            tick()
    log = capsys.readouterr().err
    assert log.count("is compiling") == 1 and log.count("work:") == 1


@pytest.mark.parametrize("progress", [True, False])
def test_work_after_a_fit_announces_compiling_as_the_fit_would(progress, capsys, monkeypatch):
    monkeypatch.setattr(_parallel, "_announced", set())
    with _parallel.progress_bar("work", "steps", None, progress):
        later = _parallel.postponed(jit._Entry(numba.njit(lambda: 1)), None)
    assert later() == 1 and ("is compiling" in capsys.readouterr().err) == progress


def test_importing_and_fitting_change_no_global_state():
    code = """
import copyreg, logging, os, signal, sys, warnings
import joblib, numba, numpy, pandas, patsy, scipy.linalg, scipy.sparse, scipy.special, scipy.stats
from numba.core import event
from numba.experimental import jitclass
from numba.extending import typeof_impl

def state():
    return {
        "listeners": {kind: list(own) for kind, own in event._registered.items() if own},
        "types": [t for t in typeof_impl.registry if t.__module__.startswith("iqreg")],
        "warnings": list(warnings.filters),
        "environment": dict(os.environ),
        "floats": (numpy.geterr(), numpy.get_printoptions()),
        "random": numpy.random.get_state()[1].tobytes(),
        "hooks": (signal.getsignal(signal.SIGINT), sys.excepthook, list(sys.meta_path)),
        "pickling": dict(copyreg.dispatch_table),
        "logging": list(logging.root.handlers),
    }

before = state()
import iqreg
print([key for key, value in state().items() if value != before[key]])
iqreg.InvariantQuantReg.from_formula("y ~ .", iqreg.datasets.make_model1().data, "env").fit()
print(state()["listeners"])

@jitclass([("value", numba.float64)])
class Box:
    def __init__(self, value):
        self.value = value

print(Box(2.0).value)
"""
    assert python(code).split() == ["[]", "{}", "2.0"]
