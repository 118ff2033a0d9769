"""A first fit waits for no compiler, and gives the compiled answer."""

import os
import time

import numba
import numpy as np
import pandas as pd
import pytest
from helpers import build, python, uncompiled
from option_cases import BY_ROW_ORDER, EVERYTHING, TAUS, Case, draw

import iqreg
from iqreg.core import jit, kernels
from iqreg.datasets import make_random_network, make_random_scm, make_world

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")


def world(name, **size):
    return make_world(name, **size).data.rename(columns={"env": "site"})


SETTINGS = {
    "plain": lambda t: build(t, "y ~ .").fit(0.9),
    "levels": lambda t: build(world("levels", n=40), "y ~ .", env_intercepts=True).fit(0.25),
    "odd site": lambda t: build(world("one odd site", n=300), "y ~ .").fit(),
    "long sites": lambda t: build(world("drift", n=9000, n_env=2), "y ~ .").fit(0.7),
    "clusters": lambda t: build(t, "y ~ x + z", groups=t.index // 9, weights=t["z"]).fit(),
    "ties": lambda t: build(t.assign(y=t["y"].round()), "y ~ job", env_intercepts=True).fit(),
    "site level": lambda t: build(t.assign(u=t["site"] == "a"), "y ~ x + u").fit(gamma=0),
    "no intercept": lambda t: build(t, "y ~ 0 + x + z").fit(),
    "penalty": lambda t: build(t, "y ~ x + child").fit(estimator="ks-iqr"),
    "curves": lambda t: build(t.assign(y=t["y"] + t["x"] ** 2), "y ~ s(x) + z").fit(),
    "products": lambda t: build(t.assign(y=t.eval("y + x * z")), "y ~ x + z", curves=True).fit(0.3),
    "wide": lambda t: build(make_random_scm(30, p=45, n_env=3).data, "y ~ .", "env").fit(),
    "held out": lambda t: build(t, "y ~ x").fit(gamma="cv"),
    "whitened": lambda t: build(t, "y ~ x + child", env_intercepts=True).fit(gamma=4),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_fit_is_the_same(name, table):
    def work():
        res = SETTINGS[name](table)
        words = res.selected, res.causes, res.verdict, res.set_aside
        return words, res.params, res.bse, res.drift, res.objective, res.heterogeneity()["effect"]

    expected, found = work(), uncompiled(work)
    assert found[0] == expected[0]
    for own, other in zip(found[1:], expected[1:], strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "options", [(), ("weights", "groups"), ("intercepts", "rounded", "curves"), ("censored",)]
)
def test_every_follow_up_is_the_same(options):
    def work():
        case = Case(set(options), draw(options))
        figures = {name: figure(case) for name, figure in (EVERYTHING | BY_ROW_ORDER).items()}
        return figures | {"effect": case.model.effect("g", TAUS).table}

    expected, found = work(), uncompiled(work)
    rtol = 3e-3 if "censored" in options else 1e-4
    for name, figure in expected.items():
        np.testing.assert_allclose(found[name], figure, rtol, rtol / 5, err_msg=name)


def test_a_network_is_the_same():
    def work():
        return iqreg.discover(
            make_random_network(200, p=5).data, "env", taus=[0.25, 0.75], n_jobs=1
        )

    pd.testing.assert_frame_equal(uncompiled(work).coefficients, work().coefficients, rtol=1e-5)


@pytest.mark.parametrize("kernel", range(len(kernels.KERNELS)))
def test_a_kernel_is_the_same(kernel):
    def work():
        return kernels.smoothed_loss(np.linspace(-40, 40, 801), 0.3, 0.75, kernel)

    np.testing.assert_allclose(uncompiled(work), work(), atol=1e-11)


def test_a_first_script_compiles_nothing(tmp_path):
    code = """
import iqreg
data = iqreg.datasets.make_random_scm(500, p=8, n_env=4).data
res = iqreg.InvariantQuantReg.from_formula("y ~ .", data, "env").fit(0.9)
res.summary(), res.predict(data), res.heterogeneity()
print(len(res.causes))
"""
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "IQREG_COMPILE": "0"}
    assert int(python(code, env=env)) > 0 and not list(tmp_path.rglob("*.nbi"))


def test_the_switch_goes_by_counted_work_and_not_by_time(monkeypatch):
    def slow(seconds, operations):
        time.sleep(seconds)
        jit.count_work(operations)
        return "uncompiled"

    monkeypatch.delenv("IQREG_COMPILE")
    monkeypatch.setattr(jit, "_BUDGET", 10**6)
    entry = jit._Entry(numba.njit(lambda seconds, operations: "compiled"), slow)
    calls = [(0.05, 0), (0.0, 600_000), (0.0, 600_000), (0.0, 0)]
    assert [entry(*call) for call in calls] == ["uncompiled"] * 3 + ["compiled"]


@pytest.mark.skipif(os.environ["IQREG_COMPILE"] == "0", reason="needs the compiled core")
def test_machine_code_on_disk_is_used_at_once():
    code = """
import numpy, iqreg.core.kernels as k
k.smoothed_loss(numpy.zeros(1), 0.5, 1.0)
print(len(k.smooth.dispatcher.stats.cache_hits))
"""
    kernels.smoothed_loss(np.zeros(1), 0.5, 1.0)
    assert python(code, env={**os.environ, "IQREG_COMPILE": "0"}) == "1\n"
