"""A model without environments."""

import numpy as np
import pandas as pd
import pytest
from helpers import build
from scipy.optimize import linprog

import iqreg
from iqreg.sklearn import InvariantQuantileRegressor


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "idle", "u"])
    table = table.assign(t=np.arange(400) % 2, w=rng.uniform(1, 3, 400), person=np.arange(400))
    return table.eval("y = x + t + u")


def test_it_is_the_linear_programme_on_every_term(data):
    x, w, n = np.c_[np.ones(400), data[["x", "idle", "t"]]], data["w"], len(data)
    costs, bounds = np.r_[np.zeros(4), 0.8 * w, 0.2 * w], [(None, None)] * 4 + [(0, None)] * 2 * n
    expected = linprog(costs, A_eq=np.c_[x, np.eye(n), -np.eye(n)], b_eq=data["y"], bounds=bounds)
    res = iqreg.InvariantQuantReg.from_formula("y ~ x + idle + t", data, weights="w").fit(0.8)
    np.testing.assert_allclose(res.params, expected.x[:4], atol=1e-7)
    np.testing.assert_allclose(
        iqreg.InvariantQuantReg(data["y"], x, weights=w).fit(0.8).params, expected.x[:4], atol=1e-7
    )
    with pytest.warns(iqreg.SimilarEnvironmentsWarning):
        regressor = InvariantQuantileRegressor(0.8).fit(x[:, 1:], data["y"], sample_weight=w)
    np.testing.assert_allclose(regressor.results_.bse, res.bse)


def test_the_summary_says_so_once_and_survives_saving(data, tmp_path):
    model = build(data, "y ~ x + t", None)
    for result in (model.fit(), model.fit_process([0.25, 0.75], common_set=True, n_jobs=1)):
        text = str(result.summary())
        assert text.lower().count("invarian") == 1 and "invariance was not tested" in text
        result.remove_data()
        result.save(tmp_path / "result")
        assert str(iqreg.load(tmp_path / "result").summary()) == text
    assert result[0.25].verdict == "not tested" and result.causes == {0.25: [], 0.75: []}


def test_clusters_count(data):
    once, twice = (
        build(rows, "y ~ x + t", None, groups="person") for rows in (data, pd.concat([data, data]))
    )
    np.testing.assert_allclose(twice.fit().bse, once.fit().bse, rtol=0.1)
    errors = [model.effect("t", 0.5).table["std_err"] for model in (once, twice)]
    np.testing.assert_allclose(*errors, rtol=0.15)


def test_the_effect_in_one_study(data):
    model = build(data, "y ~ x + t", None)
    row, res = model.effect("t", 0.5).table.iloc[0], model.fit()
    assert row["effect"] == pytest.approx(res.params["t"], abs=0.01) and np.isnan(row["between_sd"])
    assert row["std_err"] == pytest.approx(res.bse["t"], rel=0.2)
    risks = (data["y"] > 1).groupby(data["t"]).mean()
    row = build(data, "I(y > 1) ~ t", None).effect("t").table.iloc[0]
    assert row["effect"] == pytest.approx(risks[1] - risks[0])
    assert row["std_err"] == pytest.approx(np.sqrt(sum(risks * (1 - risks)) / 200), rel=0.01)


def test_an_env_with_one_value_is_the_same_with_a_warning(data):
    with pytest.warns(iqreg.DataWarning, match="only one environment"):
        model = build(data.assign(site="a"), "y ~ x", env_intercepts=True)
    pd.testing.assert_series_equal(model.fit().bse, build(data, "y ~ x", None).fit().bse)
    with pytest.warns(iqreg.InferenceWarning, match="another environment may differ"):
        model.fit().get_prediction({"x": [0], "site": ["b"]})


def test_what_needs_environments_refuses_by_name(data):
    model = build(data, "y ~ x + t", None)
    res = model.fit()
    calls = {
        "gamma=4": lambda: model.fit(gamma=4),
        "estimator": lambda: model.fit(estimator="ks-iqr"),
        "cov_type": lambda: model.fit_process(cov_type="environments"),
        "max_terms": lambda: model.fit(max_terms=1),
        "set_aside": lambda: model.fit(set_aside=["all"]),
        "by": lambda: model.effect("t", by="w"),
        "test_invariance": lambda: model.test_invariance("x"),
        "adapt": lambda: res.adapt(data),
        "plot_forest": lambda: res.plot_forest("x"),
    }
    calls |= {n: getattr(model, n) for n in ("gamma_path", "cross_validate", "invariant_sets")}
    calls |= {n: getattr(res, n) for n in ("heterogeneity", "env_effects", "invariance_test")}
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"^{name}.* needs two environments"):
            call()
    with pytest.raises(ValueError, match="env is required"):
        iqreg.baselines.ICP.from_formula("y ~ x", data, None)
