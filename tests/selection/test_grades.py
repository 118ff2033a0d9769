"""What each cause rests on, the sizes to report, and the columns that confirm nothing."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import build
from scipy.stats import norm

import iqreg

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
SAVED = Path(__file__).parents[1] / "promises" / "saved" / "0.3.0"
SITE = np.repeat(np.arange(5), 500)


def moved(rng):
    """A column whose mean and scale differ between the sites."""
    mean, scale = rng.permutation([-2, -1, 0, 1, 2]), rng.permutation([0.7, 0.8, 1, 1.2, 1.5])
    return rng.normal(mean[SITE], scale[SITE])


def fit(rng, y, tau=0.5, **columns):
    data = pd.DataFrame({"y": y, **columns, "child": 0.7 * y + moved(rng), "site": SITE})
    return build(data, "y ~ .").fit(tau)


def opening(res):
    return " ".join(str(res.summary(details=True)).split("\n\n")[0].split())


def test_the_proxy_of_a_steady_confounder_is_not_tested(tmp_path):
    rng = np.random.default_rng(0)
    a, b, (hidden, noise, error) = moved(rng), moved(rng), rng.normal(size=(3, len(SITE)))
    res = fit(rng, a - b + hidden + noise, a=a, b=b, proxy=hidden + error)
    assert res.causes == ["a", "b", "proxy"] and res.tested_causes == ["a", "b"]
    assert res.roles()["tested"].tolist() == [True, True, False, False]
    said = opening(res)
    assert "y followed: a and b." in said and "Not tested: proxy." in said and "arms" in said
    process = res.model.fit_process([0.4, 0.5], progress=False)
    assert process.tested_causes[0.5] == ["a", "b"] and "Not tested: proxy" in opening(process)
    res.remove_data()
    res.save(tmp_path / "fit.iqreg")
    loaded = iqreg.load(tmp_path / "fit.iqreg")
    assert loaded.tested_causes == ["a", "b"] and opening(loaded) == said


@pytest.mark.parametrize("seed", [2, 3, 10])  # in these the proxy is confirmed
def test_the_proxy_of_a_curve_is_not_tested(seed):
    rng = np.random.default_rng(seed)
    a, b, (noise, error) = moved(rng), moved(rng), rng.normal(size=(2, len(SITE)))
    curve = np.logaddexp(0, 2 * b)
    res = fit(rng, a + curve / 2 + noise, a=a, b=b, proxy=curve + 0.5 * error)
    assert "proxy" in res.selected and res.tested_causes == ["a"]


def test_sizes_come_from_the_fit_without_a_possible_effect_of_y():
    rng = np.random.default_rng(2)
    a, b, noise = moved(rng), moved(rng), rng.normal(size=(3, len(SITE)))
    true = a - b + noise[0]
    y = true + 0.7 * noise[1]
    res = fit(rng, y, a=a, b=b, later=true + 0.7 * noise[2])
    assert res.causes == ["a", "b"] and "later" in res.selected and res.params["a"] < 0.5
    plain = build(pd.DataFrame({"y": y, "a": a, "b": b, "site": SITE}), "y ~ a + b").fit(gamma=0)
    columns = ["coef_without", "coef_without_lower", "coef_without_upper"]
    expected = np.column_stack([plain.params, plain.conf_int()])[1:]
    np.testing.assert_allclose(res.roles().loc[["a", "b"], columns], expected, atol=2e-3)
    assert f"without later, which may follow from y: a {expected[0, 0]:.2f}"[:-1] in opening(res)
    assert "coef_without" in str(res.summary(details=True))


def test_a_cause_of_the_spread_is_confirmed_in_a_tail_only():
    rng = np.random.default_rng(3)
    a, b, spread = moved(rng), moved(rng), 3 * norm.cdf(moved(rng))
    y = a - b + (0.3 + 0.7 * spread) * rng.normal(size=len(SITE))
    res = fit(rng, y, 0.9, a=a, b=b, spread=spread)
    assert res.causes == ["a", "b", "spread"] and res.verdict == "invariant"
    assert "spread" not in res.model.fit(0.5).causes


def test_more_causes_than_one_graph_holds():
    rng = np.random.default_rng(4)
    causes = {f"x{j}": moved(rng) for j in range(16)}
    assert fit(rng, sum(causes.values()) + rng.normal(size=len(SITE)), **causes).causes == [*causes]


def test_a_setting_and_its_reading_are_named_together():
    rng = np.random.default_rng(5)
    a, setting = moved(rng), moved(rng)
    y = a + setting + rng.normal(size=len(SITE))
    res = fit(rng, y, a=a, setting=setting, reading=rng.normal(3 * setting, 0.03))
    assert res.causes == ["a"]
    assert res.roles().loc[["setting", "reading"], "role"].tolist() == ["unconfirmed"] * 2
    assert any(
        f"one of {pair}" in opening(res) for pair in ("setting, reading", "reading, setting")
    )


def test_an_identity_confirms_nothing():
    rng = np.random.default_rng(6)
    y, b = moved(rng), moved(rng)
    res = fit(rng, y, total=(y + b).round(2), b=b)
    assert res.causes == [] and "An identity holds everywhere" in opening(res)


@pytest.mark.parametrize("wild", [True, False])
def test_a_wild_value_is_named_and_a_heavy_tail_is_not(wild):
    rng = np.random.default_rng(7)
    dose = rng.lognormal(0, 2, len(SITE)) if not wild else moved(rng)
    y = dose + rng.normal(size=len(SITE))
    dose[7] = 999 if wild else dose[7]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit(rng, y, dose=dose)
    said = [str(each.message) for each in seen if each.category is iqreg.DataWarning]
    assert [("dose" in text, "999" in text) for text in said] == [(True, True)] * wild


def test_an_earlier_release_is_graded_from_its_rows():
    res = iqreg.load(SAVED / "clusters.iqreg")
    assert res.causes == ["x", "z", "job"] and res.tested_causes == ["x"]  # only x was moved
    limits = res.roles().loc["x", ["coef_without_lower", "coef_without_upper"]].to_numpy(float)
    np.testing.assert_allclose(limits, res.conf_int().loc["x"], atol=0.01)
