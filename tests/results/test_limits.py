"""Follow-ups keep to the memory and the threads that the fit kept to."""

import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import build

import iqreg
from iqreg.design import limits
from iqreg.results import heterogeneity

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")


@pytest.fixture(scope="module")
def wide():
    rng, site = np.random.default_rng(0), np.arange(480) % 12
    x = rng.normal(size=(480, 400))
    y = 2 * x[:, 200] + 0.3 * rng.normal(size=12)[site] + rng.normal(size=480)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, site=site)


FOLLOW_UPS = {
    "get_prediction": lambda m, p, d: p[0.9].get_prediction(d.head(3).assign(site=-1)).se_mean,
    "predict_interval": lambda m, p, d: p.predict_interval(d.head(3).assign(site=-1)),
    "adapt": lambda m, p, d: p[0.9].adapt(d.head(20)).params[["Intercept", "x200"]],
    "test_equal": lambda m, p, d: p.test_equal("x7").statistic,
    "test_invariance": lambda m, p, d: m.test_invariance(["x200", "x7"]).statistic,
}


@pytest.fixture(scope="module")
def fits(wide):
    models = [build(wide, formula, keep="x200") for formula in ("y ~ .", "y ~ x7 + x200")]
    return [(m, m.fit_process([0.1, 0.9], max_terms=1, set_aside=False)) for m in models]


@pytest.mark.parametrize("name", FOLLOW_UPS)
def test_a_follow_up_on_a_wide_table_is_that_of_its_columns(wide, fits, name):
    expected = FOLLOW_UPS[name](*fits[1], wide)
    tracemalloc.start()
    found = FOLLOW_UPS[name](*fits[0], wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert peak < 8 * 12 * 400**2 / 2  # half of the sites' second moments


def test_screened_out_terms_vary_as_they_would_alone(wide, fits, monkeypatch):
    cut = wide.iloc[:, 150:].query("site < 3")
    res, alone = (
        build(cut, formula, keep="x200").fit(max_terms=1, set_aside=False)
        for formula in ("y ~ .", "y ~ x200 + x399")
    )
    assert res.explain().loc["x399", "reason"] == "screened out"
    expected = alone.heterogeneity()
    pd.testing.assert_frame_equal(res.heterogeneity().loc[expected.index], expected, rtol=1e-4)
    monkeypatch.setattr(heterogeneity, "_MOST_FITS", 100)
    with pytest.warns(iqreg.InferenceWarning, match="too many to fit in every environment"):
        table = fits[0][1][0.9].heterogeneity()
    assert len(table) == 401 and table.loc["x200", "sites"] == 12 and table["effect"].isna().any()


@pytest.mark.parametrize(
    "spline", ["bs(x, df=20000)", "cr(x, 20000)", "te(cr(x, 150), cr(y, 150))"]
)
def test_a_huge_spline_is_refused_before_its_basis_exists(spline):
    x, y = np.random.default_rng(0).normal(size=(2, 2000))
    tracemalloc.start()
    with pytest.raises(ValueError, match="too large"):
        build({"x": x, "y": y, "v": x + y, "site": np.arange(2000) % 2}, f"v ~ {spline}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 20000 / 4


@pytest.mark.parametrize(
    "line, file",
    [("0::/jobs/7", "jobs/memory.max"), ("4:memory:/jobs", "memory/jobs/memory.limit_in_bytes")],
)
def test_a_containers_limit_is_found(tmp_path, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("4096\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"2:cpu:/other\n{line}\n")
    assert list(limits._container_limits(tmp_path, tmp_path / "cgroup")) == [4096]


def test_a_limit_on_the_address_space_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (10**6 if kind == resource.RLIMIT_AS else -1, -1)
    )
    assert limits.memory() == 10**6


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_n_jobs_binds_what_is_computed_later(monkeypatch, n_jobs):
    rng, n = np.random.default_rng(0), 150_000
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]).assign(site=np.arange(n) % 2)
    res = build(
        data.assign(y=data["a"] + rng.normal(size=n)), "y ~ a + b", env_intercepts=True
    ).fit(n_jobs=n_jobs)
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: (started.append(t), start(t))[1])
    res.summary(details=True), res.heterogeneity(), res.get_prediction(data.head(2).assign(site=9))
    assert bool(started) == (n_jobs > 1)
