"""Errors and tests on skewed, uneven and grouped data, and the warnings where none can hold."""

import numpy as np
import pandas as pd
import pytest
from helpers import build
from scipy import stats

import iqreg
from iqreg import InvariantQuantReg
from iqreg.core.noise_scale import precisions
from iqreg.core.response import Response
from iqreg.core.sample import Sample
from iqreg.core.scaling import standardised


def draw(rng, n_env, size, noise):
    env, (x, u) = np.arange(n_env * size) // size, rng.normal(size=(2, n_env * size))
    g = rng.random(len(env)) < 0.5
    u = {"normal": u, "skewed": np.exp(1.5 * u), "uneven": u * np.where(g, 30, 1)}[noise]
    return x + u, np.column_stack([np.ones(len(x)), x, g]), env


@pytest.mark.parametrize(
    "n_env, size, noise, tau, options",
    [
        (3, 300, "uneven", 0.9, {}),
        (3, 300, "skewed", 0.1, {}),
        (50, 20, "normal", 0.9, {}),
        (100, 10, "skewed", 0.5, {}),
        (3, 300, "normal", 0.5, {"bandwidth": 2.0}),
    ],
)
def test_errors_and_test_are_calibrated(n_env, size, noise, tau, options):
    rng, runs = np.random.default_rng(0), []
    for _ in range(200):
        model = InvariantQuantReg(*draw(rng, n_env, size, noise), env_intercepts=n_env > 3)
        res = model.fit(tau, gamma=0, progress=False, **options)
        runs.append((res.params["x1"] - 1, res.bse["x1"], res.invariance_test().pvalue))
    error, se, pvalue = np.transpose(runs)
    assert 0.85 < se.mean() / error.std() < 1.35 and np.mean(np.abs(error) < 1.96 * se) > 0.9
    assert np.mean(pvalue < 0.05) < 0.09


@pytest.mark.filterwarnings("ignore::iqreg.SimilarEnvironmentsWarning")
def test_each_group_gets_the_error_of_its_own_spread():
    rng = np.random.default_rng(1)
    fits = [InvariantQuantReg(*draw(rng, 2, 10_000, "uneven")).fit(0.9) for _ in range(5)]
    quiet = np.sqrt(0.09 / 10_000) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert all(res.selected == ["x1", "x2"] for res in fits)
    errors = np.mean([res.bse[["const", "x2"]] for res in fits], axis=0)
    np.testing.assert_allclose(errors, [quiet, np.hypot(1, 30) * quiet], rtol=0.15)


@pytest.mark.filterwarnings("ignore::iqreg.SimilarEnvironmentsWarning")
def test_a_term_that_shows_only_in_the_quiet_rows_is_selected():
    rng, found = np.random.default_rng(2), []
    for _ in range(30):
        y, x, env = draw(rng, 3, 400, "uneven")
        child = (0.5 + env / 2) * y + rng.normal(size=1200) * np.where(x[:, 2], 30, 1)
        found.append(InvariantQuantReg(y, np.column_stack([x, child]), env).fit(0.9).selected)
    assert all("x1" in terms for terms in found)
    assert found.count(["x1", "x2"]) >= 18  # the child is kept in about 3 draws of 10


def test_intercepts_errors_match_a_fit_with_dummies(table):
    own = build(table, "y ~ x + np.log(z) + job", env_intercepts=True).fit(gamma=0, cov_type="nid")
    dummies = build(table, "y ~ x + np.log(z) + job + site").fit(gamma=0, cov_type="nid")
    rows = table.head(9)
    np.testing.assert_allclose(
        own.get_prediction(rows).se_mean, dummies.get_prediction(rows).se_mean, rtol=5e-3
    )
    mean = dummies.t_test("3 * Intercept + site[T.b] + site[T.c]").sd.item() / 3
    assert own.bse["Intercept"] == pytest.approx(mean, rel=5e-3)


def test_panel_test_has_power_whatever_the_weeks_are_called():
    rng, (week, person) = np.random.default_rng(0), np.divmod(np.arange(5200), 100)
    x = rng.normal(size=5200)
    y = x * np.where(week < 40, 1, 2) + rng.normal(size=100)[person] + rng.normal(size=5200)
    tests = [
        build({"y": y, "x": x, "site": labels}, "y ~ x", groups=person).test_invariance("x")
        for labels in (week, rng.permutation(52)[week])
    ]
    assert tests[0].pvalue < 1e-6 and tests[0].statistic == pytest.approx(tests[1].statistic)


@pytest.mark.filterwarnings("ignore::iqreg.InferenceWarning")
@pytest.mark.parametrize("levels", [False, True])
@pytest.mark.parametrize("nesting", ["sites in clusters", "same", "staggered"])
def test_bootstrap_for_any_nesting(nesting, levels):
    rng, row = np.random.default_rng(0), np.arange(2400)
    groups = {"sites in clusters": row // 60, "same": row // 30, "staggered": (row + 10) // 45}[
        nesting
    ]
    x = rng.normal(size=2400)
    data = {
        "y": x * rng.normal(1, 0.3, 100)[groups] + rng.normal(size=2400),
        "x": x,
        "site": row // 30,
    }
    res = build(data, "y ~ x", groups=groups, env_intercepts=levels).fit(gamma=0)
    assert res.bootstrap(60).params["x"].std() == pytest.approx(res.bse["x"], rel=0.35)


@pytest.mark.parametrize(
    "change, formula, options, message",
    [
        (lambda d: d.assign(g=1 * (d.index < 3)), "y ~ x + g", {}, r"'g' \(3 rows\)"),
        (
            lambda d: d.assign(job=d["job"].mask(d.index < 2, "a")),
            "y ~ C(job)",
            {},
            r"'C\(job\)' \(2 rows",
        ),
        (
            lambda d: d.assign(
                y=d["y"].mask((d["job"] == "smith") & (d.index % 4 > 0), 0)
                + 20 * (d["job"] != "smith")
            ),
            "y ~ job",
            {},
            "mass point: in one level of 'job'",
        ),
        (
            lambda d: d,
            "y ~ x",
            {"env": np.arange(900) // 10, "groups": np.arange(900) // 20},
            "more moments than clusters",
        ),
    ],
)
def test_untrustworthy_errors_name_their_cause(table, change, formula, options, message):
    with pytest.warns(iqreg.InferenceWarning, match=message):
        build(change(table), formula, **options).fit(gamma=0)


def test_errors_between_environments_are_those_of_the_sites_mean():
    rng, site = np.random.default_rng(2), np.arange(16_000) % 8
    slopes, x = rng.normal(1, 0.2, 8), rng.normal(size=16_000)
    data = pd.DataFrame({"y": slopes[site] * x + rng.normal(size=16_000), "x": x, "site": site})
    res = build(data, "y ~ x").fit(gamma=0, cov_type="environments")
    assert res.bse["x"] == pytest.approx(stats.sem(slopes), rel=0.25)
    np.testing.assert_allclose(
        res.conf_int().loc["x"], stats.t.interval(0.95, 7, res.params["x"], res.bse["x"])
    )
    assert float(res.t_test("x = 1").pvalue) == pytest.approx(float(res.wald_test("x = 1").pvalue))
    assert "P>|t|" in str(res.summary())


def test_a_column_is_no_size_if_another_explains_its_link_to_the_noise():
    rng = np.random.default_rng(0)
    noisy = rng.integers(2, size=3000)
    heavy, y = rng.normal(size=(2, 3000)) * (1 + 29 * noisy)
    x = np.array([np.ones(3000), noisy, heavy])
    sample = Sample(
        x, Response(y), np.full(3000, 1 / 3000), np.array([0, 3000]), np.ones(1), 0, False
    )
    logs = np.log(precisions(standardised(sample), np.arange(3), y))
    assert abs(logs[noisy == 0].mean() - logs[noisy == 1].mean() - np.log(30)) < 0.15
    assert max(logs[noisy == 0].std(), logs[noisy == 1].std()) < 0.1
