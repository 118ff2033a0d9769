"""Panels, size-scaled noise and small sites: what is independent, and how far it can be trusted."""

import numpy as np
import pandas as pd
import pytest
from helpers import build
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from scipy import stats

import iqreg
from iqreg.inference.between_variance import SiteEstimates
from iqreg.inference.meta import pool


def panel(seed, waves=10, people=200, spread=0.0):
    rng, (wave, person) = np.random.default_rng(seed), np.divmod(np.arange(waves * people), people)
    x, u = rng.normal(size=(2, people))[:, person] + 0.4 * rng.normal(size=(2, len(wave)))
    y = rng.normal(1, spread, waves)[wave] * x + u
    return pd.DataFrame({"y": y, "x": x, "site": wave, "person": person})


@pytest.mark.parametrize("spread", [0.0, 0.2])
def test_errors_on_a_panel_match_the_spread_over_panels(spread):
    runs = []
    for seed in range(80):
        model = build(panel(seed, spread=spread), "y ~ x", groups="person")
        res = model.fit(gamma=0, cov_type="environments")
        row = res.heterogeneity().loc["x"]
        runs.append(
            [res.params["x"], row["effect"], res.bse["x"], row["std_err"], row["between_sd"]]
        )
    runs = np.array(runs)
    np.testing.assert_allclose(runs[:, 2:4].mean(axis=0), runs[:, :2].std(axis=0), rtol=0.25)
    assert runs[:, 4].mean() == pytest.approx(spread, abs=0.03)


@pytest.mark.parametrize("groups", [None, "person"])
def test_the_bootstrap_draws_what_the_errors_count(groups):
    model = build(panel(0, 30, 60, 0.8), "y ~ x", groups=groups)
    res = model.fit(gamma=0, cov_type="environments")
    assert res.bootstrap(60).params["x"].std() == pytest.approx(res.bse["x"], rel=0.3)
    few = build(panel(0, 4), "y ~ x").fit(gamma=0, cov_type="environments")
    with pytest.warns(iqreg.InferenceWarning, match="4 are too few"):
        few.bootstrap(2)


def test_equal_slopes_on_average_over_environments():
    """x widens the noise at half of the sites and narrows it at the others, at random."""
    pvalues = {"local": [], "environments": []}
    for seed in range(40):
        rng, site = np.random.default_rng(seed), np.repeat(np.arange(12), 400)
        x = rng.uniform(-1, 1, len(site))
        y = x + (1 + rng.choice([-0.6, 0.6], 12)[site] * x) * rng.normal(size=len(site))
        model = build({"y": y, "x": x, "site": site}, "y ~ x")
        for name, found in pvalues.items():
            process = model.fit_process([0.2, 0.8], gamma=0, cov_type=name)
            found.append(process.test_equal("x").pvalue)
    rejected = {name: np.mean(np.less(found, 0.05)) for name, found in pvalues.items()}
    assert rejected["environments"] < 0.15 and rejected["local"] > 0.4


def test_the_intercepts_error_does_not_depend_on_having_levels():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(15), 1000)
    x = 5 + rng.normal(size=len(site))
    y = rng.normal(1, 0.2, 15)[site] * x + rng.normal(size=len(site))
    model = build({"y": y, "x": x, "site": site}, "y ~ x", env_intercepts=True)
    refits = np.array([model.fit(gamma=0, set_aside=[e]).params for e in range(15)])
    jackknife = np.sqrt(14 * refits.var(axis=0))
    np.testing.assert_allclose(model.fit(gamma=0, cov_type="environments").bse, jackknife, rtol=0.3)


@pytest.mark.parametrize("sign, offset", [(1, 0), (-1e-3, 50)])
def test_noise_in_proportion_to_size(sign, offset):
    scores = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        size = np.exp(2 * rng.normal(size=1000))
        data = {"y": size * rng.normal(1, 0.3, 1000), "x": sign * size + offset}
        res = build(data, "y ~ x", np.arange(1000) % 4).fit(gamma=0)
        scores.append((res.params["x"] - 1 / sign) / res.bse["x"])
    assert np.mean(np.abs(scores) < 1.96) > 0.9 and np.std(scores) > 0.6


def test_small_skewed_sites_show_no_variation_that_is_not_there():
    pvalues = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = 1.0 * (rng.random(1200) < 0.25)
        data = {"y": x + np.exp(rng.normal(size=1200)), "x": x, "site": np.arange(1200) // 20}
        res = build(data, "y ~ x", env_intercepts=True).fit(gamma=0)
        pvalues.append(res.heterogeneity().loc["x", "pvalue"])
    assert stats.kstest(pvalues, "uniform", alternative="greater").pvalue > 0.01


@given(st.integers(0, 10_000), st.integers(2, 12), st.sampled_from([0.01, 0.05, 0.5]))
def test_between_sd_lies_inside_its_interval(seed, sites, alpha):
    rng = np.random.default_rng(seed)
    variances = np.exp(3 * rng.normal(size=sites))
    values = rng.standard_t(2, sites) * np.sqrt(variances + rng.random())
    found = pool(SiteEstimates(values, variances, values * rng.random(sites)), alpha)
    assert found.between_sd_lower <= found.between_sd <= found.between_sd_upper


def classes(seed, per_site):
    """Whole classes are treated, with one effect at all 30 schools."""
    rng, room = np.random.default_rng(seed), np.arange(30 * per_site * 15) // 15
    y = room % 2 + rng.normal(0, 0.7, 30 * per_site)[room] + rng.normal(size=len(room))
    return build({"y": y, "x": room % 2, "site": room // per_site}, "y ~ x", groups=room)


def test_what_classes_differ_by_is_no_variation_between_schools():
    pvalues = [classes(s, 4).effect("x", 0.5).table["between_pvalue"].item() for s in range(40)]
    assert np.mean(np.less(pvalues, 0.05)) < 0.15


@pytest.mark.filterwarnings("ignore:A typical environment")
def test_with_one_class_an_arm_only_the_average_can_be_told():
    model = classes(0, 2)
    found, res = model.effect("x", [0.3, 0.5]), model.fit(gamma=0)
    with pytest.warns(iqreg.InferenceWarning, match="too few clusters to tell"):
        rows = [res.heterogeneity().loc["x"], found.table.iloc[1]]
    for row in rows:
        assert (
            row["lower"] < 1 < row["upper"] and row[["between_sd", "new_site_lower"]].isna().all()
        )
    assert "each has too few clusters" in " ".join(str(found.summary()).split())
    found.plot().canvas.draw()
    plt.close("all")
