"""Curves by group, their ends, their diagnostics, and a person's centile."""

import numpy as np
import pandas as pd
import pytest
from helpers import build
from matplotlib import pyplot as plt
from scipy import stats

import iqreg
from iqreg.results.centiles import interpolated_levels

TAUS = [0.03, 0.1, 0.5, 0.9, 0.97]


def median(age, girl):
    return 50 + 22 * (1 - np.exp(-2 * age)) + 6 * np.minimum(age, 17 - 3 * girl)


def children(n=4000, seed=0):
    rng = np.random.default_rng(seed)
    age, girl, z = rng.uniform(0, 20, n), rng.random(n) < 0.5, rng.normal(size=n)
    columns = {"height": median(age, girl) * (1 + 0.04 * z), "age": age, "z": z}
    return pd.DataFrame(columns).assign(sex=np.where(girl, "girl", "boy"), site=np.arange(n) % 4)


@pytest.fixture(scope="module")
def process():
    return build(children(), "height ~ s(age, by=sex)", None).fit_process(TAUS, n_jobs=1)


def test_each_group_has_its_curve_to_the_ends(process, tmp_path):
    grid = pd.DataFrame({"age": [0.05, 0.5, 10, 19.5] * 2, "sex": ["boy"] * 4 + ["girl"] * 4})
    truth = median(grid["age"], grid["sex"] == "girl")
    np.testing.assert_allclose(process.predict(grid)[0.5], truth, rtol=0.045)
    np.testing.assert_allclose(process.predict(grid)[0.9], truth * 1.051, rtol=0.05)
    assert process.model.term_names == ["sex", "s(age, by=sex)"]
    process.save(tmp_path / "curves")
    loaded = iqreg.load(tmp_path / "curves")
    pd.testing.assert_frame_equal(loaded.predict(grid), process.predict(grid))
    pd.testing.assert_series_equal(loaded.centile(), process.centile())
    assert "does not suit" not in process.summary().lead and "misses" not in process.summary().lead


def test_any_coding_of_the_groups_gives_the_same_curves():
    data = children(1000).assign(code=lambda d: 1 + (d["sex"] == "girl"))
    formulas = "s(age, by=sex)", "C(sex, Sum) + s(age, by='sex')", "code + s(age, by=code)"
    first, *others = (build(data, f"height ~ {each}", keep="age").fit(gamma=0) for each in formulas)
    for other in others:
        np.testing.assert_allclose(other.fittedvalues, first.fittedvalues, rtol=1e-6)
    slopes = first.params.filter(regex=r"^s\(.*\[(boy|girl)\]$")
    average = slopes @ data["sex"].value_counts(normalize=True).sort_index().to_numpy()
    assert first.margins().loc["age", "effect"].item() == pytest.approx(average, rel=0.01)


def test_centiles_are_the_true_ones(process):
    new = children(500, 1).rename(index=lambda i: f"child {i}")
    new.loc["child 0", "height"] = np.nan
    levels = process.centile(new)
    assert levels.index.equals(new.index) and list(levels.index[levels.isna()]) == ["child 0"]
    assert np.sqrt(np.mean((stats.norm.ppf(levels[1:]) - new["z"][1:]) ** 2)) < 0.2
    rising = process.centile({"height": np.linspace(0, 300, 400), "age": 9, "sex": "boy"})
    assert rising.is_monotonic_increasing and 0 < rising.min() < rising.max() < 1
    few = build(children(300), "height ~ age", None).fit_process([0.1, 0.5, 0.9], n_jobs=1)
    with pytest.raises(ValueError, match="at least 5 quantiles"):
        few.centile()


def test_levels_are_exact_for_a_normal_and_monotone_through_ties():
    y, taus = np.linspace(-4, 4, 81).round(1), np.array(TAUS)
    normal = interpolated_levels(y, np.tile(stats.norm.ppf(taus), (81, 1)), taus)
    np.testing.assert_allclose(normal, stats.norm.cdf(y))
    tied = interpolated_levels(y, np.tile([0.0, 0, 0, 1, 1], (81, 1)), taus)
    assert (np.diff(tied) >= 0).all() and tied[39] < 0.03 < tied[40] < 0.5


def test_a_censored_row_has_no_centile():
    data = children(600).query("age > 3")
    process = build(data, "Censored(z, upper=1.8) ~ age", None).fit_process(
        [0.1, 0.3, 0.5, 0.7, 0.8]
    )
    with pytest.warns(iqreg.InferenceWarning, match="get no centile"):
        assert process.centile(data).isna().equals(data["z"] >= 1.8)


def test_diagnostics_show_an_additive_misfit_and_the_summary_its_remedy():
    data = children().assign(w=lambda d: 1 + d.index % 3)
    model = build(data, "height ~ s(age) + sex", None, weights="w")
    process = model.fit_process([0.1, 0.5, 0.9], n_jobs=1)
    table = process.diagnostics(bands=5)
    rows = data[(data["sex"] == "girl") & (data["age"] > data["age"].quantile(0.8))]
    last, below = table.loc[0.5].loc["girl"].iloc[-1], process[0.5].resid[rows.index] < 0
    assert last["share_below"] == pytest.approx(np.average(below, weights=rows["w"]), abs=0.01)
    assert last["misfit"] and last["rows"] == len(rows) and len(table) == 3 * 2 * 5
    for result in (process, model.fit()):
        result.remove_data()
        assert "Write s(age, by=sex)" in result.summary().lead


def test_a_panel_per_group_has_only_its_rows(process):
    axes, counts = process.plot_centiles("age").axes, children()["sex"].value_counts()
    assert [len(ax.lines[0].get_xdata()) for ax in axes] == [counts["boy"], counts["girl"]]
    assert len(process.plot_centiles("age", at={"sex": "girl"}).axes) == 1
    assert len(process.plot_centiles("age", ax=plt.subplots()[1]).axes) == 1
    assert len(process.plot_diagnostics().axes) == 2
    plt.close("all")


@pytest.mark.parametrize("intercepts", [False, True])
def test_sites_with_their_own_bands_of_age_share_a_curve(intercepts):
    data = children().assign(site=lambda d: d["age"] // 2).eval("y = 28 * age ** 0.5 + 4 * z")
    res = build(data, "y ~ s(age)", env_intercepts=intercepts).fit(gamma=0)
    assert (res.fittedvalues - 28 * data["age"] ** 0.5).abs().quantile(0.98) < 1.5


def test_a_line_takes_evidence():
    few, many = (build(children(n), "I(age + z) ~ s(age)", None).fit() for n in (40, 2000))
    assert len(few.params) == 3 and "may bend" in few.summary().lead and len(many.params) == 2


def test_a_smooth_term_has_a_usable_row_across_sites():
    data = children(1600).eval("a = age / 5 + site").eval("y = a + sin(2 * a) + z")
    res = build(data, "y ~ s(a)", env_intercepts=True).fit(gamma=0)
    row, truth = res.heterogeneity().loc["s(a)"], 1 + 2 * np.cos(2 * data["a"]).mean()
    assert row["lower"] < truth < row["upper"] < row["lower"] + 0.8 and row["sites"] == 4


@pytest.mark.parametrize("term", ["I(age >= 18)", "I((age > 9) & (age < 11))"])
def test_margins_cross_a_threshold(term):
    res = build(children(1000), f"I(3 * {term} + z) ~ {term}").fit(gamma=0)
    assert res.margins()["effect"].item() == pytest.approx(res.params.iloc[1])


def test_a_threshold_between_sites_says_why_it_has_no_row():
    data = children(400).assign(site=lambda d: d["age"] // 5)
    with pytest.warns(iqreg.InferenceWarning, match="one side of a threshold"):
        build(data, "z ~ I(age >= 10)").fit(gamma=0).heterogeneity()


def test_mgcvs_spellings_are_not_read_as_something_else():
    data = children(200)
    with pytest.warns(iqreg.DataWarning, match="not mgcv's smooth"):
        build(data, "height ~ te(age, z)")
    for term, message in (
        ("s(age, by=z)", "varying coefficients"),
        ("s(site, bs='re')", "pass the grouping as env"),
        ("ti(age, z)", r"te\(cr"),
    ):
        with pytest.raises(ValueError, match=message):
            build(data, f"height ~ {term}")
