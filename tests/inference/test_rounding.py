"""Whole-number and rounded responses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import build
from scipy import optimize, stats

from iqreg.core.quantiles import uniform_mixture_quantiles
from iqreg.core.response import response_of
from iqreg.inference.submodels import Submodels

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.InferenceWarning")
NORMAL = np.random.default_rng(0).normal(size=2000)


@pytest.mark.parametrize(
    "y, step",
    [
        (np.round(2 * NORMAL), 1),
        (np.round(4 * NORMAL) / 7 + 1e6, 1 / 7),
        (np.round(NORMAL + 50, 1) - np.round(NORMAL[::-1] / 9 + 50, 1), 0.1),
        (np.where(np.arange(2000) % 50, np.round(2 * NORMAL), 0.3172), 1),  # some are imputed
        (np.log1p(np.floor(np.exp(NORMAL + 1))), 0),
        (NORMAL, None),
        (np.round(NORMAL, 3), None),
        (np.clip(NORMAL, -0.5, 1), None),
        (np.repeat(NORMAL[:100], 20), None),
    ],
)
def test_what_counts_as_rounded(y, step):
    found = response_of(y, np.arange(0, 2001, 500)).step
    assert found is None if step is None else found == pytest.approx(step)


def test_quantiles_of_the_spread_values():
    middles, widths = np.array([0.0, 1.0, 1.2]), np.array([1.0, 1.0, 3.0])
    mass = np.array([0.5, 0.3, 0.2])
    found = uniform_mixture_quantiles(middles, widths, mass, [0.1, 0.5, 0.95])
    shares = stats.uniform.cdf(found[:, None], middles - widths / 2, widths) @ mass
    np.testing.assert_allclose(shares, [0.1, 0.5, 0.95])


def trial(seed, sites, rows, spread=0.0, effect=0.5):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(sites), rows)
    x, z = rng.integers(0, 2, len(site)), rng.normal(size=len(site))
    y = 10 + rng.normal(effect, spread, sites)[site] * x + 2 * rng.normal(size=len(site))
    return pd.DataFrame({"y": y.round(), "exact": y, "x": x, "z": z, "site": site})


@pytest.mark.parametrize("rows, tau", [(100, 0.5), (4000, 0.2)])
def test_the_jittered_fit_minimises_the_averaged_loss(rows, tau):
    data = trial(0, 2, rows)
    numeric, x = build(data, "y ~ x + z")._numeric, sm.add_constant(data[["x", "z"]]).to_numpy()
    submodels = Submodels(numeric.sample, numeric.terms, tau)
    found = submodels.scaled().coefficients(submodels.fit_full().beta)[:3]

    def scores(b):
        return x.T @ (stats.uniform.sf(x @ b, data["y"] - 0.5, 1) - 1 + tau) / len(x)

    start = sm.OLS(data["y"], x).fit().params + [2 * stats.norm.ppf(tau), 0, 0]
    np.testing.assert_allclose(found, optimize.root(scores, start).x, atol=1e-5)


def test_sites_own_estimates_are_those_of_averaged_jittering():
    data, rng = trial(1, 2, 2000), np.random.default_rng(0)
    res, own = build(data, "y ~ x").fit(gamma=0), data[data["site"] == 0]
    noisy = [own["y"] + rng.uniform(-0.5, 0.5, len(own)) for _ in range(100)]
    average = np.mean([y[own["x"] == 1].median() - y[own["x"] == 0].median() for y in noisy])
    assert res.env_effects().loc[("x", 0), "own"] == pytest.approx(average, abs=0.02)
    assert res.params["x"] == pytest.approx(round(res.params["x"]), abs=1e-6)
    assert "averaged jittering" in " ".join(str(res.summary(details=True)).split())
    assert "jitter" not in str(build(data, "exact ~ x").fit(gamma=0).summary(details=True))


def test_rounding_hides_no_variation_between_sites():
    data = trial(2, 20, 250, 0.7, 3)
    rounded, exact = (
        build(data, f"{y} ~ x").fit(gamma=0).heterogeneity().loc["x"] for y in ("y", "exact")
    )
    figures = ["effect", "between_sd"]
    np.testing.assert_allclose(
        rounded[figures].astype(float), exact[figures].astype(float), atol=0.08
    )


@pytest.mark.parametrize("cov_type", ["local", "nid", "kernel"])
def test_intervals_cover_an_effect_of_half_a_step(cov_type):
    fits = [build(trial(s, 3, 400), "y ~ x").fit(gamma=0, cov_type=cov_type) for s in range(100)]
    assert np.mean([abs(res.params["x"] - 0.5) < 1.96 * res.bse["x"] for res in fits]) > 0.88
    assert max(res.bse["x"] for res in fits) < 1
    assert 0.35 < np.mean([res.invariance_test().pvalue for res in fits]) < 0.65
