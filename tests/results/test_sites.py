"""How effects vary between sites, and what that means for a new one."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import build, simulated

import iqreg
from iqreg.datasets import make_model1, make_random_scm, make_world
from iqreg.inference.between_variance import SiteEstimates
from iqreg.inference.meta import pool

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.NoInvariantSetWarning")


def draw(seed, sites, rows, slope_sd=0.3, first=0):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(sites), rows)
    x, z, noise = rng.standard_normal((3, len(site)))
    slope = rng.normal(1, slope_sd, sites)[site]
    y = rng.normal(size=sites)[site] + slope * x + z + noise
    return pd.DataFrame({"y": y, "x": x, "z": z, "slope": slope, "site": first + site})


@pytest.mark.parametrize("between", [0.0, 0.3, 2.0])
def test_meta_analysis_matches_pymare(between):
    from pymare import meta_regression

    rng = np.random.default_rng(0)
    v = rng.uniform(0.02, 0.3, 15)
    y = rng.normal(1, np.sqrt(v + between**2))
    found, peer = pool(SiteEstimates(y, v, y), 0.05), meta_regression(y, v, method="REML")
    assert found.effect == pytest.approx(peer.fe_params.item(), abs=1e-4)
    assert found.between_sd**2 == pytest.approx(peer.tau2.item(), rel=2e-3, abs=1e-5)
    assert found.pvalue == pytest.approx(np.ravel(peer.get_heterogeneity_stats()["p(Q)"])[0])


def test_meta_analysis_matches_metafor():
    """rma(y, v, test = "adhoc") of metafor 3.8, with its confint and predict."""
    y, v = np.array([0.2, 0.9, 1.4, 0.6, 1.1, 2.0]), np.array([0.04, 0.09, 0.05, 0.2, 0.03, 0.12])
    np.testing.assert_allclose(
        pool(SiteEstimates(y, v, y), 0.05),
        [1.0266, 0.25397, 0.37377, 1.6795, 0.55315, 0.27133, 1.5103, 2.7006e-05, -0.53801, 2.5913],
        rtol=1e-3,
    )


def test_own_and_shrunken_effects():
    data = draw(0, 30, 120)
    res = build(data, "y ~ x + z", env_intercepts=True).fit(gamma=0)
    table, effects, truth = (
        res.heterogeneity(),
        res.env_effects().loc["x"],
        data.groupby("site")["slope"].mean(),
    )
    assert table.loc["x", "between_sd"] == pytest.approx(truth.std(), abs=0.06)
    assert (
        table.loc["z", "between_sd"] < 0.1
        and table.loc["x", "pvalue"] < 1e-6 < table.loc["z", "pvalue"]
    )
    peer = smf.quantreg("y ~ x + z", data.query("site == 3")).fit().params
    np.testing.assert_allclose(res.env_effects().xs(3, level="site")["own"], peer, atol=1e-3)
    assert np.std((effects["own"] - truth) / effects["own_se"]) == pytest.approx(1, abs=0.3)
    assert effects["shrunken"].std() < effects["own"].std()


def test_sites_that_cannot_estimate_a_slope_are_counted():
    data = draw(1, 12, 60).assign(job=np.resize(["a", "b", "c"], 720))
    data.loc[data["site"] == 0, "x"] = 2.0
    data.loc[data["site"] == 1, "job"] = np.resize(["b", "c"], 60)  # the reference level is absent
    with pytest.warns(iqreg.DataWarning, match="no more rows"):
        res = build(data.iloc[:-57], "y ~ x + z + job", env_intercepts=True).fit(gamma=0)
    skipped = res.heterogeneity()["skipped"].to_dict()
    assert skipped == {"Intercept": 3, "job[T.b]": 2, "job[T.c]": 2, "x": 2, "z": 1}
    row = res.env_effects().loc["x", 0]
    assert np.isnan(row["own"]) and row["shrunken"] == res.heterogeneity().loc["x", "effect"]


def test_summary_describes_a_cause_whose_size_varies():
    data = draw(2, 20, 300, slope_sd=0.35)
    data["z"] += data["x"] / 2
    data["y"] += 4 * data["z"]
    res = build(data, "y ~ x + z", env_intercepts=True).fit(gamma=64, max_terms=1)
    text, row = " ".join(str(res.summary(details=True)).split()), res.heterogeneity().loc["x"]
    assert res.explain().loc["x", "reason"] == "breaks invariance" and not row["selected"]
    assert f"x {row['effect']:.4f} {row['std_err']:.4f} {row['between_sd']:.4f}" in text
    assert (
        "keep=" in text and "Leaving out x moves z" in text and "signal_pvalue added_pvalue" in text
    )


@pytest.mark.parametrize("levels", [False, True])
def test_intervals_at_new_sites(levels):
    train, new = draw(3, 60, 80), draw(4, 400, 10, first=100)
    process = build(train, "y ~ x + z", env_intercepts=levels).fit_process([0.1, 0.9])
    limits = process.predict_interval(new)
    assert new["y"].between(limits["lower"], limits["upper"]).mean() == pytest.approx(
        0.8, abs=0.045
    )
    np.testing.assert_array_equal(process.predict_interval(train), process.predict(train))
    errors = process[0.9].get_prediction({"x": [0, 0, 10], "z": 0, "site": [0, -1, -1]}).se_mean
    assert errors[0] < 0.3
    np.testing.assert_allclose(errors[1:], [1, np.hypot(1, 3)], rtol=0.3)
    few = build(draw(5, 4, 200), "y ~ x + z", env_intercepts=levels)
    few = few.fit_process([0.1, 0.9], set_aside=False)
    with pytest.warns(iqreg.InferenceWarning, match="4 environments are too few"):
        few.predict_interval(new)


@pytest.mark.parametrize(
    ("world", "options", "noted"),
    [("exact", {}, False), ("drift", {}, True), ("drift", {"cov_type": "environments"}, False)],
)
def test_the_summary_says_when_errors_leave_out_the_sites(world, options, noted):
    model = simulated(make_world(world, n=3000, p=6))
    for fitted in (model.fit(**options), model.fit_process([0.4, 0.5], **options)):
        assert (
            "hold for just these" in " ".join(str(fitted.summary(details=True)).split())
        ) == noted


def test_the_summary_says_what_its_coefficients_do_not_show():
    def words(fitted):
        return " ".join(str(fitted.summary(details=True)).split())

    clean = words(simulated(make_model1(500)).fit())
    assert "model.effect()" not in clean and "coef_without" not in clean
    levelled = words(simulated(make_model1(500), env_intercepts=True).fit())
    assert "may only move the environments' levels" in clean
    assert "spread of its slope" in levelled and "may only move" not in levelled
    process = build(draw(0, 30, 40), "y ~ x + z", env_intercepts=True).fit_process([0.03, 0.5])
    assert process[0.03].verdict == "invariant" != process[0.5].verdict
    assert "model.effect()" in words(process) and "less power in the tails" in words(process)


def test_adapt_beats_the_common_fit_and_the_sites_own():
    res = pickle.loads(
        pickle.dumps(build(draw(6, 30, 100), "y ~ x + z", env_intercepts=True).fit(gamma=0))
    )
    losses = []
    for _, site in draw(7, 40, 220, first=100).groupby("site"):
        few, rest = site[:20], site[20:]
        fits = res.adapt(few), res, smf.quantreg("y ~ x + z", few).fit()
        losses.append([np.abs(rest["y"] - fit.predict(rest)).mean() for fit in fits])
    assert np.mean(losses, axis=0).argmin() == 0
    assert res.adapt(few.assign(y=few["y"].mask(few["x"] > 0))).nobs == (few["x"] <= 0).sum()
    with pytest.raises(ValueError, match="no column 'y'"):
        res.adapt(few.drop(columns="y"))


def test_adapt_brings_back_a_term_whose_effect_varies():
    data, site = draw(6, 30, 100, slope_sd=0.6), draw(7, 1, 400, slope_sd=0.6, first=100)
    res = build(data, "y ~ x + z", env_intercepts=True, keep="z").fit(gamma=512)
    assert res.selected == ["z"]
    assert res.adapt(site).params["x"] == pytest.approx(site["slope"].mean(), abs=0.2)
    assert (
        res.adapt(site, varying=False).params["x"]
        == res.adapt(site.drop(columns="x")).params["x"]
        == 0
    )


def test_adapt_transforms_the_response_as_the_fit_did():
    data, few = draw(8, 15, 60), draw(9, 1, 20)
    plain, scaled = (build(data, f"{y} ~ x + z").fit(gamma=0) for y in ("y", "center(y)"))
    np.testing.assert_allclose(
        scaled.adapt(few).predict(few) + data["y"].mean(), plain.adapt(few).predict(few), atol=1e-3
    )


@pytest.mark.filterwarnings("ignore::iqreg.SimilarEnvironmentsWarning")
def test_equal_holds_the_other_terms_fixed():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 8000))
    z = (x + rng.normal(size=8000)) > 0
    data = {"y": x + u * (1 + 2 * z), "x": x, "z": z, "site": np.arange(8000) % 2}
    model = build(data, "y ~ x + z")
    process, common = model.fit_process([0.5, 0.9]), model.fit_process([0.5, 0.9], common_set=True)
    assert process.selected == {0.5: ["x"], 0.9: ["x", "z"]}
    assert common.selected[0.5] == common.selected[0.9] == process.selected[0.9]
    assert process.test_equal("x").statistic == pytest.approx(common.test_equal("x").statistic)
    assert "the set changes" in [text.get_text() for text in process.plot().legends[0].texts]


def test_invariant_sets_bound_the_causal_effects():
    sim = make_random_scm(1000, p=6, n_env=4, random_state=4)
    found = simulated(sim).invariant_sets(alpha=0.01)
    limits = found.intervals.loc[sim.params.index]
    assert sim.params.between(limits["lower"], limits["upper"]).all()
    assert list(limits.index[limits.prod(axis=1) > 0]) == found.causes
    assert "The empty set has no slope" in " ".join(
        str(simulated(sim, env_intercepts=True).invariant_sets().summary()).split()
    )


@pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
@pytest.mark.parametrize("seed, rows", [(0, 200), (2, 30), (2, 200), (7, 30)])
def test_row_order_does_not_matter_where_a_site_sees_little_of_a_spline(seed, rows):
    rng, site = np.random.default_rng(seed), np.arange(8 * rows) % 8
    t, a = rng.random(len(site)) < 0.4, rng.normal(size=len(site)) + 1.5 * rng.normal(size=8)[site]
    y = t + a + np.sin(2 * a) + rng.normal(size=len(site))
    data = pd.DataFrame({"site": site, "t": 1.0 * t, "a": a, "y": y})
    first, second = (
        build(rows, "y ~ t + s(a)", env_intercepts=True).fit(gamma=0) for rows in (data, data[::-1])
    )
    pd.testing.assert_frame_equal(
        first.heterogeneity(), second.heterogeneity(), rtol=1e-3, atol=1e-4
    )
    assert first.invariance_test().statistic == pytest.approx(
        second.invariance_test().statistic, 1e-4
    )
