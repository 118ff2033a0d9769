"""Quantiles that the follow-up does not reach, and limits that nobody declared."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import build

from iqreg.exceptions import DataWarning, InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
FORMULA = "Surv(t, seen) ~ arm + z"


def trial(end, effects=(0, 0.5, 0.5), n=3000, seed=0):
    """A standard normal response in arm a, followed up to ``end``: one value, or one per site."""
    rng, site = np.random.default_rng(seed), np.arange(n) % 6
    arm, z = rng.integers(3, size=n), rng.normal(size=n)
    y, end = np.take(effects, arm) + 0.1 * z + rng.normal(size=n), np.broadcast_to(end, 6)[site]
    columns = {"t": np.minimum(y, end), "seen": y < end, "arm": np.take(list("abc"), arm)}
    return pd.DataFrame({**columns, "y": y, "z": z, "site": site})


def reach(message):
    return float(re.search(r"tau up to (0\.\d+)", str(message))[1])


def test_a_quantile_beyond_the_table_is_refused_with_the_range():
    model = build(trial(0.0, (0, 0, 0)), FORMULA)
    for call in (model.fit, model.cross_validate, model.invariant_sets):
        with pytest.raises(ValueError, match="not estimable at tau = 0.8") as error:
            call(0.8)
        assert 0.48 < reach(error.value) < 0.65
    with pytest.warns(InferenceWarning, match="not estimable at tau = 0.8, 0.9"):
        process = model.fit_process([0.3, 0.8, 0.9], n_jobs=1)
    assert process.taus == [0.3] and "not estimable" in str(process.summary())


def test_the_range_of_a_left_censored_response_has_a_lower_end():
    with pytest.raises(ValueError, match=r"reach tau from 0\.[345]\d* up"):
        build(trial(9, (0, 0, 0)), "Censored(y, lower=0) ~ z").fit(0.2)


def test_an_arm_that_does_not_reach_tau_has_no_number():
    data = trial(1.0, (0, 0.5, 1.6))
    with pytest.warns(InferenceWarning, match=r"not estimable for arm\[T.c\]") as seen:
        res = build(data, FORMULA).fit()
    assert 0.2 < reach(next(w.message for w in seen if "arm[T.c]" in str(w.message))) < 0.4
    for values in (res.params, res.bse, res.pooled_params, res.conf_int()[1]):
        assert np.isnan(values["arm[T.c]"]) and np.isfinite(values["arm[T.b]"])
    assert res.params["arm[T.b]"] == pytest.approx(0.5, abs=0.15)
    assert np.isnan(res.t_test("arm[T.c] = 0").effect) and res.t_test("arm[T.b] = 0").pvalue < 0.01
    assert res.margins().loc["arm", "effect"].isna().tolist() == [False, True]
    assert res.fittedvalues.isna().equals(data["arm"] == "c")
    with pytest.warns(InferenceWarning, match="get no prediction"):
        assert res.predict(data).isna().equals(data["arm"] == "c")
    assert re.search(r"arm\[T.c\] +not estimable", str(res.summary()))
    assert res.plot_partial("arm").axes
    with pytest.raises(ValueError, match="averages over rows"):
        res.plot_partial("z")
    assert res.bootstrap(2, n_jobs=1).params["arm[T.c]"].isna().all()


def test_a_process_keeps_the_quantiles_that_an_arm_reaches():
    data = trial(1.0, (0, 0.5, 1.6))
    process = build(data, FORMULA).fit_process([0.1, 0.5], n_jobs=1)
    assert process.predict(data[data["arm"] == "c"]).isna().mean().tolist() == [0, 1]
    assert "n.e." in str(process.summary())
    assert process.plot().axes and process.plot_centiles("z", at={"arm": "c"}).axes


def test_an_effect_is_given_where_each_contrast_is_estimable():
    data = trial(1.0, (0, 0.5, 1.6)).assign(big=lambda d: d["site"] > 2)
    with pytest.warns(InferenceWarning, match="'c - a' has no estimate"):
        effect = build(data, FORMULA).effect("arm", [0.1, 0.5, 0.99], by="big")
    expected = [0.5, 1.6, 0.5, np.nan, np.nan, np.nan]
    np.testing.assert_allclose(effect.table["effect"], expected, atol=0.2)
    assert effect.tests["no effect"].max() < 0.01
    assert "not estimable" in str(effect.summary()) and effect.plot().axes
    with pytest.raises(ValueError, match="is not estimable"):
        build(data.query("arm != 'b'"), FORMULA).effect("arm", [0.6])


def test_small_sites_without_events_do_not_swamp_an_effect():
    data = trial(0.2, (0, 0.5, 0), n=650).assign(site=lambda d: d.index // 13)
    model = build(data.assign(b=data["arm"] == "b"), "Surv(t, seen) ~ b + z")
    row = model.effect("b", [0.25]).table.iloc[0]
    assert row["lower"] < 0.5 < row["upper"] and row["std_err"] < 0.2


@pytest.mark.parametrize("env_intercepts", [False, True])
def test_a_site_that_does_not_reach_tau_is_named(env_intercepts):
    data = trial([-0.8, 2, 2, 2, 2, 2], (0, 0, 0))
    with pytest.warns(InferenceWarning, match=r"environment 0 \(which reaches tau up to 0\.[23]"):
        res = build(data, FORMULA, keep="z", env_intercepts=env_intercepts).fit()
    first = [True] + [False] * 5
    assert res.diagnostics()["share_below"].isna().tolist() == first
    assert res.env_effects().loc["z", "own"].isna().tolist() == first
    assert res.params["z"] == pytest.approx(0.1, abs=0.07)
    assert res.predict(data[:6]).isna().tolist() == (first if env_intercepts else [False] * 6)
    assert res.model.cross_validate(n_jobs=1).table["coverage"].isna().tolist() == first


def test_a_set_aside_site_that_does_not_reach_tau_has_no_intercept():
    data, first = trial([-0.8, 2, 2, 2, 2, 2]), [True] + [False] * 5
    res = build(data, FORMULA, env_intercepts=True).fit(set_aside=[0])
    assert res.env_intercepts.isna().tolist() == res.predict(data[:6]).isna().tolist() == first
    assert res.params.notna().all() and res.df_model == 3 + 4


def test_a_left_out_arm_that_is_censored_is_not_said_to_have_no_signal():
    data = trial(9, (0, 0, 0)).assign(b=lambda d: d["arm"] == "b")
    end = np.where(data["b"], -0.5, 2)
    res = build(
        data.assign(t=np.minimum(data["y"], end), seen=data["y"] < end), "Surv(t, seen) ~ b"
    )
    assert res.fit().explain().loc["b", "reason"] == "not estimable"


def test_a_prediction_beyond_every_observation_warns():
    res = build(trial(1.0), FORMULA, keep="z").fit()
    with pytest.warns(InferenceWarning, match="In 1 rows a fitted quantile lies above 1,"):
        res.predict(pd.DataFrame({"arm": "a", "z": [0, 50]}))


def test_the_residual_plot_draws_each_sites_curve_as_far_as_it_goes():
    res = build(trial([-0.8, 2, 2, 2, 2, 2], (0, 0, 0)), FORMULA).fit()
    ends = [line.get_ydata()[-1] for line in res.plot_residuals().axes[0].lines[:6]]
    assert ends[0] < 0.5 and min(ends[1:]) > 0.9


def advice(y, x, tau=0.5):
    data = pd.DataFrame({"score": y, "x": x, "site": np.arange(len(y)) % 3})
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        build(data, "score ~ x").fit(tau, gamma=0)
    return " ".join(str(w.message) for w in seen if w.category is DataWarning)


def test_an_undeclared_limit_draws_the_formula_to_write():
    rng = np.random.default_rng(0)
    y = 50 + 10 * (x := rng.normal(size=1500)) + 8 * rng.normal(size=1500)
    assert "Censored(score, upper=58)" in advice(np.minimum(y, 58), x)
    assert "Censored(score, lower=40)" in advice(np.maximum(y, 40).round(), x)
    assert "Censored(score, upper=limit)" in advice(np.minimum(y, [55, 58, 61] * 500), x)
    assert not advice(np.minimum(y, 70), x, 0.05)  # no fitted quantile comes near it
    assert not advice(y.round(), x) and not advice(1.0 * (y > 40), x)
    assert not advice(rng.poisson(np.exp(0.5 + 0.5 * x)), x)
