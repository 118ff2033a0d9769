"""What users of statsmodels, scikit-learn and table makers expect."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
from helpers import CAUSES, build, python
from scipy import stats

import iqreg
from iqreg.datasets import make_world


def test_statsmodels_names(table):
    res = build(table).fit()
    np.testing.assert_allclose(res.model.endog - res.model.exog @ res.params, res.resid, atol=1e-9)
    pd.testing.assert_series_equal(res.predict(exog=table), res.predict(table))
    assert (res.df_model, res.df_resid) == (4, 895) and "My title" in str(
        res.summary(title="My title")
    )
    both = "job[T.nurse] = 1, job[T.smith] = -1"
    f = res.f_test(both)
    assert float(f.pvalue) == pytest.approx(stats.f.sf(res.wald_test(both).statistic / 2, 2, 895))
    terms = res.wald_test_terms()
    assert list(terms.table.index) == ["Intercept", *CAUSES] and "job" in str(terms)
    assert terms.table.loc["x", "statistic"] == pytest.approx(res.tvalues["x"] ** 2)
    process = build(table).fit_process([0.5, 0.7])
    pd.testing.assert_frame_equal(res.to_frame(), process.to_frame().query("tau == 0.5"))
    pd.testing.assert_frame_equal(res.conf_int(), process.conf_int().loc[0.5], check_names=False)
    with pytest.raises(ValueError, match="fit_process"):
        res.model.fit([0.1, 0.9])
    with pytest.warns(iqreg.IQRegWarning, match=r"gamma_path\(tau=0.9\)"):
        res.model.gamma_path(0.9)


@pytest.mark.parametrize("method", ["fit", "fit_process"])
def test_remove_data(table, tmp_path, method):
    model = build(table, groups=np.arange(900) // 3, env_intercepts=True)
    res = getattr(model, method)(0.5 if method == "fit" else [0.4, 0.6])
    summary, predicted = str(res.summary()), res.predict(table)
    res.remove_data()
    res.save(tmp_path / "bare")
    loaded = iqreg.load(tmp_path / "bare")
    assert str(loaded.summary()) == summary and loaded.predict(table).equals(predicted)
    assert (tmp_path / "bare").stat().st_size < 8 * 900 * 2 and model.fit().nobs == 900
    with pytest.raises(ValueError, match="remove_data"):
        loaded.predict()


def test_side_by_side_leaves_blanks_and_keeps_names_as_text(table):
    model = build(
        table.rename(columns={"x": "<b>a_&"}), "y ~ Q('<b>a_&') + np.log(z) + job + child"
    )
    fits = {"50% <i>": model.fit(), "pooled": model.fit(gamma=0)}
    shown = iqreg.side_by_side(fits, caption="R&D")
    latex, html = shown.as_latex(), shown.as_html()
    cells = next(line for line in latex.splitlines() if line.startswith("child")).split("&")
    assert not cells[1].strip() and f"{fits['pooled'].params['child']:.3f}" in cells[2]
    assert r"a\_\&" in latex and r"50\%" in latex and r"R\&D" in latex and "nan" not in latex
    assert "&lt;b&gt;a_&amp;" in html and "<i>" not in html and "IQREG" not in html + latex


def test_with_intercepts_the_diagnostics_show_them(table):
    table["y"] += table["site"].map({"a": 3, "b": -3, "c": 0})
    left = build(table, "y ~ x + z", env_intercepts=True).fit(gamma=0).plot_diagnostics().axes[0]
    assert [label.get_text() for label in left.get_yticklabels()] == ["b", "c", "a"]
    np.testing.assert_allclose(np.diff(left.lines[1].get_xdata()), 3, atol=0.5)


def test_csv_keeps_labels_as_text_and_notes_whole(table):
    table["site"] = table["site"].map({"a": "=1+1", "b": "-2+cmd", "c": "@c"})
    rows = list(csv.reader(build(table).cross_validate().summary().as_csv().splitlines()))
    assert {row[0] for row in rows[1:4]} == {"'=1+1", "'-2+cmd", "'@c"} and len(rows[-1]) == 1
    assert ",-1.0" in build(table).fit().summary().as_csv()


def test_maketables_reads_a_result_that_was_fitted_before_its_import():
    code = """
import numpy as np, iqreg
x, idle, u = np.random.default_rng(0).normal(size=(3, 2000))
data = {"y": x + u, "x": 1e4 * x, "idle": idle}
res = iqreg.InvariantQuantReg.from_formula("y ~ .", data, np.arange(2000) % 4).fit()
res.summary()
import maketables, statsmodels.formula.api as smf
readers = list(maketables.extractors._EXTRACTOR_REGISTRY)
assert "idle" not in maketables.extractors.get_extractor(res).coef_table(res).index
assert readers == maketables.extractors._EXTRACTOR_REGISTRY
table = maketables.ETable([res, smf.ols("y ~ x + idle", data).fit()]).df.droplevel(0)
print(*table.loc["idle"].str.contains("0"), table.loc["Verdict"].iloc[0])
print(table.loc["x"].iloc[0].strip().startswith(f"{res.params['x']:.7f}"))
"""
    assert python(code).split() == ["False", "True", "invariant", "True"]


@pytest.mark.parametrize("unit", [1e4, 1e12])
def test_a_small_coefficient_keeps_its_digits(table, unit):
    res = build(table.assign(x=table["x"] * unit), "y ~ x").fit(gamma=0)
    line = next(row for row in iqreg.side_by_side([res]).as_latex().splitlines() if row[:2] == "x ")
    shown = [float(text) for text in re.findall(r"\d[\d.e-]+", line)]
    np.testing.assert_allclose(shown, [res.params["x"], res.bse["x"]], rtol=0.05)


@pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
@pytest.mark.parametrize("n_env", [2, 150])
def test_plots_stay_bounded(n_env):
    from matplotlib import pyplot as plt

    sim = make_world("levels", n=30, n_env=n_env, p=6)
    res = build(sim.data, "y ~ .", "env", env_intercepts=True).fit(0.95, gamma=0)
    figures = (
        res.plot_diagnostics(),
        build(sim.data, "y ~ .", "env").fit().plot_forest("x1"),
        res.plot_tradeoff(),
    )
    assert all(fig.get_figheight() < 10 for fig in figures)
    ax = res.plot_calibration().axes[0]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert ends.min() >= 0 and ends.max() <= 1 and (np.diff(ax.lines[1].get_xdata()) >= 0).all()
    plt.close("all")
