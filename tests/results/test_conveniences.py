"""What users of statsmodels, scikit-learn and table makers expect."""

import csv

import numpy as np
import pandas as pd
import pytest
from helpers import CAUSES, build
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


def test_csv_keeps_labels_as_text_and_notes_whole(table):
    table["site"] = table["site"].map({"a": "=1+1", "b": "-2+cmd", "c": "@c"})
    rows = list(csv.reader(build(table).cross_validate().summary().as_csv().splitlines()))
    assert {row[0] for row in rows[1:4]} == {"'=1+1", "'-2+cmd", "'@c"} and len(rows[-1]) == 1
    assert ",-1.0" in build(table).fit().summary().as_csv()


@pytest.mark.filterwarnings(
    "ignore::iqreg.IQRegWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
def test_sklearn_checks():
    from sklearn.utils.estimator_checks import check_estimator

    from iqreg.sklearn import InvariantQuantileRegressor

    check_estimator(InvariantQuantileRegressor())


@pytest.mark.filterwarnings("ignore::iqreg.NoInvariantSetWarning")
def test_sklearn_pipeline_and_search():
    from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
    from sklearn.pipeline import Pipeline
    from sklearn.preprocessing import StandardScaler

    from iqreg.sklearn import InvariantQuantileRegressor

    sim = make_world("exact", n=400, random_state=1)
    X, y, env = sim.data.drop(columns=["y", "env"]), sim.data["y"], sim.data["env"]
    pipeline = Pipeline([("scale", StandardScaler()), ("fit", InvariantQuantileRegressor(0.7))])
    search = GridSearchCV(
        pipeline, {"fit__max_terms": [1, None]}, cv=LeaveOneGroupOut(), error_score="raise"
    )
    search.fit(X, y, groups=env, fit__env=env)
    assert list(X.columns[search.best_estimator_["fit"].get_support()]) == sim.causes
    np.testing.assert_allclose(
        search.predict(X), build(sim.data, "y ~ .", "env").fit(0.7).fittedvalues, atol=1e-6
    )
    with pytest.warns(iqreg.SimilarEnvironmentsWarning, match="env="):
        assert InvariantQuantileRegressor().fit(X[:200], y[:200]).get_support().all()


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
    ax = figures[0].axes[0]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert ends.min() >= 0 and ends.max() <= 1 and (np.diff(ax.lines[1].get_xdata()) >= 0).all()
    plt.close("all")
