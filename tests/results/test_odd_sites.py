"""What follows a fit remembers the sites that it set aside."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import build

import iqreg


def draw(sites, rows, seed=0, shift=0.0):
    """Every fifth site follows another law."""
    rng, site = np.random.default_rng(seed), np.repeat(sites, rows)
    x = rng.normal(size=len(site))
    y = shift + x * np.where(site % 5 == 0, -4, 1) + rng.normal(size=len(site))
    return pd.DataFrame({"site": site, "x": x, "y": y})


@pytest.mark.parametrize("levels", [False, True])
@pytest.mark.parametrize("only_there", ["z", "a"])  # the last level, and the reference
def test_a_level_seen_only_at_a_site_set_aside(only_there, levels):
    data = draw(np.arange(1, 9), 200).assign(job=np.resize(["q", "r"], 1600))
    data.loc[(data["site"] == 5) & (data.index % 3 == 0), "job"] = only_there
    data["y"] += data["job"] == "r"
    with pytest.warns(iqreg.InferenceWarning, match=r"cannot tell the coefficient of .*job\[T"):
        res = build(data, "y ~ x + job", env_intercepts=levels).fit(gamma=0, set_aside=[5])
    res = pickle.loads(pickle.dumps(res))
    rest = data[data["site"] != 5]
    dropped = build(rest, "y ~ x + job", env_intercepts=levels).fit(gamma=0)
    unknown = ["job[T.z]"] if only_there == "z" else ["Intercept", "job[T.q]", "job[T.r]"]
    assert list(res.bse.index[res.bse.isna()]) == unknown and res.df_model == dropped.df_model
    assert res.invariance_test().pvalue == pytest.approx(dropped.invariance_test().pvalue, rel=1e-3)
    contrast = res.t_test("job[T.r]" if only_there == "z" else "job[T.r] - job[T.q]")
    assert contrast.sd.item() == pytest.approx(dropped.bse["job[T.r]"], rel=1e-3)
    np.testing.assert_allclose(res.predict(rest), dropped.predict(rest), atol=1e-5)
    with pytest.warns(iqreg.InferenceWarning, match="67 rows get no prediction"):
        assert res.predict(data).isna().equals(data["job"] == only_there)
    assert res.bootstrap(3).conf_int().loc[unknown].isna().all(axis=None)
    assert res.heterogeneity().loc[unknown, "effect"].isna().all()
    site = data[data["site"] == 1].assign(job=np.resize(["q", only_there], 200))
    site["y"] = site["x"] + 3 * (site["job"] == only_there)
    assert (res.adapt(site).predict(site) - site["y"]).abs().max() < 0.3


@pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
@pytest.mark.parametrize("options", [{}, {"gamma": 8}, {"estimator": "ks-iqr"}, {"bandwidth": 1}])
def test_a_term_that_varies_only_at_a_site_set_aside(options):
    data = draw(np.arange(1, 9), 100)
    data["z"] = (data["site"] == 5) * data["x"] ** 2
    res = build(data, "y ~ x + z").fit(set_aside=[5], **options)
    if "z" not in res.selected:  # KS-IQR charges nothing for a column of zeros
        assert res.explain().loc["z", "reason"] == "only where set aside"
    assert np.isnan(res.bse["z"]) and "z" not in res.causes
    kept = build(data, "y ~ x + z", keep="z").fit(set_aside=[5], **options)
    assert np.isnan(kept.bse["z"]) and "cannot tell" in str(kept.summary())
    assert kept.bse["x"] == pytest.approx(res.bse["x"], rel=0.05)


@pytest.fixture(scope="module")
def process():
    with pytest.warns(iqreg.IQRegWarning):
        return build(draw(np.arange(40), 200), "y ~ x").fit_process([0.1, 0.9])


@pytest.mark.parametrize("sites", [np.arange(100, 400), np.full(100, 5)], ids=["new", "aside"])
def test_intervals_cover_at_new_and_at_odd_sites(process, sites):
    new = draw(sites, 20, 1)
    limits = process.predict_interval(new)
    assert new["y"].between(limits["lower"], limits["upper"]).mean() == pytest.approx(0.8, abs=0.05)


def test_errors_and_tables_say_what_was_set_aside(process):
    res = process[0.9]
    with pytest.warns(iqreg.SetAsideWarning, match="1 rows get no error"):
        assert res.get_prediction({"x": 1, "site": [1, 5]}).se_mean.isna().tolist() == [False, True]
    for call in (res.heterogeneity, lambda: res.get_prediction({"x": [1]})):
        with pytest.warns(iqreg.SetAsideWarning, match="8 of the 40"):
            call()
    assert "6400 of 8000" in str(res.summary()) and "6400" in str(process.summary())
    table = iqreg.side_by_side([res]).as_latex()
    assert "6,400" in table and "32 of 40" in table


@pytest.mark.parametrize("tau", [0.1, 0.5])
@pytest.mark.parametrize("site, shift, truth", [(101, 8, [8, 1]), (100, 0, [0, -4])])
def test_adapt_follows_a_site_unlike_the_others(site, shift, truth, tau):
    res = build(draw(np.array([1, 2, 3, 4, 6, 7]), 200), "y ~ x").fit(tau, gamma=0)
    with pytest.warns(iqreg.InferenceWarning, match="outside the range"):
        found = res.adapt(draw([site], 200, 1, shift)).params
    np.testing.assert_allclose(found, np.add(truth, [res.params.iloc[0], 0]), atol=0.5)
    np.testing.assert_allclose(res.adapt(draw([101], 20, 1)).params, res.params, atol=0.2)


def test_adapt_takes_weights_and_clusters_from_the_models_columns():
    rng, data = np.random.default_rng(0), draw(np.arange(1, 80, 5), 100)
    data = data.assign(w=rng.integers(1, 9, 1600), person=np.arange(1600))
    data["y"] += rng.normal(0, 2, 80)[data["site"]] + (data["w"] > 4) * 3
    train, new = data[:1500], data[1500:]
    res = build(train, "y ~ x", weights="w", groups="person", env_intercepts=True).fit(gamma=0)
    found = res.adapt(new)
    assert np.average(new["y"] < found.predict(new), weights=new["w"]) == pytest.approx(
        0.5, abs=0.04
    )
    np.testing.assert_allclose(res.adapt(pd.concat([new] * 3)).params, found.params, atol=1e-4)
    bare = new.drop(columns="w")
    np.testing.assert_allclose(res.adapt(bare, weights=new["w"]).params, found.params)
    with pytest.warns(iqreg.DataWarning, match="model has weights"):
        assert res.adapt(bare).params.iloc[0] < found.params.iloc[0] - 0.3


def test_cross_validation_says_when_the_pooled_fit_is_screened():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 60))).add_prefix("x")
    model = build(data.assign(y=data["x0"] + data["x1"] ** 3), "y ~ .", np.arange(200) % 4)
    assert "screening left" in " ".join(str(model.cross_validate().summary()).split())
