"""Smooth terms and products: their selection, and how they are reported."""

import numpy as np
import pandas as pd
import pytest
from helpers import build
from scipy.interpolate import make_interp_spline

import iqreg
from iqreg._shapes import natural_spline
from iqreg.estimators.basis_expansion import expand_basis

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.SimilarEnvironmentsWarning")


def simulate(seed=0, n=3000, sites=3):
    """a is nonlinear, b and c only interact, d is linear, and the child's slope varies."""
    rng, site = np.random.default_rng(seed), np.arange(n) % sites
    a, b, c, d, idle, u = rng.normal(size=(6, n)) * (1 + site % 3 / 4)
    y = np.abs(a) + b * c + d + u / (1 + site % 3 / 4)
    child = (site % 3 - 0.6) * y + site + rng.normal(size=n)
    columns = {"y": y, "a": a, "b": b, "c": c, "d": d, "idle": idle, "child": child, "site": site}
    return pd.DataFrame(columns)


def summary_text(result):
    return " ".join(str(result.summary(details=True)).split())


@pytest.fixture(scope="module")
def res():
    return build(simulate(), "y ~ .", curves=True).fit()


def test_natural_splines_match_scipy_and_extrapolate_linearly():
    knots, heights = np.array([0.0, 1, 3, 4]), np.array([[0.0], [2], [1], [5]])
    reference, inside = (
        make_interp_spline(knots, heights[:, 0], bc_type="natural"),
        np.linspace(0, 4, 9),
    )
    np.testing.assert_allclose(
        natural_spline(knots, heights, inside)[0], reference(inside), atol=1e-12
    )
    beyond = natural_spline(knots, heights, np.array([-2.0, 9]))[0]
    np.testing.assert_allclose(beyond, [-2 * reference(0, 1), 5 + 5 * reference(4, 1)])


def test_results_speak_of_the_users_own_terms(res):
    assert res.selected == ["a", "b", "c", "d"] and set(res.causes) <= set(res.selected)
    assert list(res.roles().index) == res.model.term_names == list(simulate().columns[1:-1])
    assert (res.roles().loc[res.selected, "signal_pvalue"] < 1e-9).all()
    assert list(res.explain().index) == ["idle", "child"]
    assert list(res.wald_test_terms().table.index) == ["Intercept", *res.selected]
    assert list(res.bootstrap(2).selected) == res.model.term_names
    text = summary_text(res)
    assert "Curves: a bends; the fit multiplies b by c." in text
    assert "bend 1" not in text and "b:c" not in text and "4 of 6" in text
    assert res.params["b:c"] == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(res.model.exog @ res.params, res.fittedvalues)


def test_a_terms_first_coefficient_is_its_average_slope(res):
    np.testing.assert_allclose(res.margins()["effect"], res.params[res.selected], atol=1e-3)
    np.testing.assert_allclose(res.margins()["std_err"], res.bse[res.selected], rtol=0.01)


def test_a_saved_curve_predicts_as_a_line_beyond_the_data(res, tmp_path):
    res.save(tmp_path / "fit")
    loaded = iqreg.load(tmp_path / "fit")
    new = {"a": [10, 20, 30, -1, np.nan], "b": 0, "c": 0, "d": 0}
    predicted = loaded.predict(new)
    np.testing.assert_array_equal(predicted, res.predict(new))
    assert (
        predicted[2] - predicted[1]
        == pytest.approx(predicted[1] - predicted[0])
        == pytest.approx(10, rel=0.3)
    )
    assert predicted[3] == pytest.approx(1, abs=0.15) and np.isnan(predicted[4])
    assert summary_text(loaded) == summary_text(res)
    pd.testing.assert_frame_equal(loaded.margins(), res.margins())


def test_the_design_and_the_arrays_get_the_same_columns(res):
    plain = build(simulate(), "y ~ .", curves=True)._numeric
    sample, terms = expand_basis(plain.sample, plain.terms, res._design.encoding.shapes)
    np.testing.assert_array_equal(sample.x, res._numeric.sample.x)
    for name in ("columns", "requires", "boundable", "n_added"):
        assert getattr(terms, name) == getattr(res._numeric.terms, name)


def test_s_bends_only_what_is_marked_and_only_if_it_must():
    model = build(simulate(), "y ~ s(a) + s(d) + b * c", keep="a")
    res = model.fit(gamma=0)
    bent = {name.split("[")[0] for name in res.params.index if "[bend" in name}
    assert bent == {"s(a)"} and model.exog_names[1:3] == ["s(a)", "s(d)"]
    grid = np.linspace(-2.5, 2.5, 40)
    low, high = res.get_prediction({"a": grid, "b": 0, "c": 0, "d": 0}).conf_int().T.to_numpy()
    assert np.mean((low < np.abs(grid)) & (np.abs(grid) < high)) > 0.8


def test_units_and_order_do_not_change_the_shapes(res):
    data = simulate().sample(frac=1, random_state=0)
    data = data.assign(a=1e6 - 1e3 * data["a"], b=data["b"] * 1e-6 + 5, y=data["y"] * 1e4)
    other = build(data, "y ~ .", curves=True).fit()
    np.testing.assert_allclose(other.fittedvalues.sort_index() / 1e4, res.fittedvalues, atol=1e-4)


def test_a_bend_in_one_tail_is_found_there():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 6000)
    model = build(
        {"y": (0.3 + x**2) * rng.normal(size=6000), "x": x}, "y ~ s(x)", np.arange(6000) % 2
    )
    assert len(model.fit(0.5, gamma=0).params) == 2
    process = model.fit_process([0.1, 0.5, 0.9], gamma=0)
    np.testing.assert_allclose(process.predict({"x": [0, 1.5]})[0.9], [0.38, 3.27], atol=0.25)
    assert "s(x) bends" in summary_text(process)


def test_slopes_that_differ_between_sites_do_not_pass_for_a_curve():
    rng, site = np.random.default_rng(0), np.arange(3000) % 3
    x = rng.normal(3 * site)
    data = {"y": (site - 1) * (x - 3 * site) + 2 * (site != 1) + rng.normal(size=3000), "x": x}
    res = build(data, "y ~ s(x)", site).fit(gamma=0)
    assert len(res.params) == 2 and res.verdict == "none"


def test_a_curve_that_overfits_clusters_within_sites_is_dropped():
    rng, town = np.random.default_rng(0), np.arange(1200) // 30
    x = rng.normal(size=40)[town] + 0.02 * rng.normal(size=1200)
    data = {"y": x + rng.normal(size=40)[town] + 0.1 * rng.normal(size=1200), "x": x}
    assert len(build(data, "y ~ s(x)", town // 5).fit(gamma=0).params) <= 3


def test_the_summary_names_a_bend_and_the_remedy():
    data = simulate().eval("y = y - b * c")
    assert "effect of a clearly bends" in summary_text(left_out := build(data, "y ~ a + d").fit())
    assert "a" not in left_out.selected and "Write s(a)" in summary_text(left_out)
    process = build(data, "y ~ a + d").fit_process([0.5], gamma=0)
    assert "effect of a clearly bends" in summary_text(process)
    assert "clearly bends" not in summary_text(build(data, "y ~ s(a) + d").fit())
    for seed in range(5):
        straight = simulate(seed).eval("y = y - abs(a) - b * c + a")
        straight = straight.eval("child = (site - 1) * y + idle")
        assert "clearly bends" not in summary_text(build(straight, "y ~ . - idle").fit())


def test_every_method_of_the_model_takes_curves():
    data = simulate(n=1500, sites=5)
    lines, model = (build(data, "y ~ a + b + c + d + child", curves=flag) for flag in (False, True))
    causes = ["a", "b", "c", "d"]
    assert model.test_invariance(causes).pvalue > 0.01 > lines.test_invariance(causes, 0.9).pvalue
    assert causes in model.invariant_sets().accepted
    assert model.gamma_path([0, 32]).selected[32] == causes
    folds = model.cross_validate(folds=2)
    assert folds.overall.loc["mean", "loss"] < 0.45 and causes in folds.table["selected"].tolist()
    assert "b:c" in model.fit(estimator="ks-iqr", max_terms=6).params
    arrays = iqreg.InvariantQuantReg(
        data["y"], data[causes].assign(one=1).to_numpy(), data["site"], curves=True
    )
    assert arrays.fit(gamma=0).predict([[0, 2, 1, 0, 1]]).item() == pytest.approx(2, abs=0.4)


def test_a_pure_bend_survives_screening():
    data = simulate(n=600).eval("y = 2 * abs(a) + d + idle").drop(columns="idle")
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(600, 200))).add_prefix("n")
    res = build(data[["y", "a", "d", "site"]].join(noise), "y ~ .", curves=True).fit()
    assert res.selected[:2] == ["a", "d"] and len(res.selected) <= 3


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ s(a, k=5)", "takes one variable"),
        ("y ~ I(2 * s(a))", "is a whole term"),
        ("y ~ s(a) * b", "cannot be part of the interaction"),
        ("y ~ s(a > 0)", "needs one numeric column"),
        ("y ~ s(a) - 1", "need an intercept"),
        ("y ~ s(site)", "constant within every environment"),
        ("s(y) ~ a", "is for predictors"),
    ],
)
def test_what_s_cannot_do_is_refused_by_name(formula, message):
    with pytest.raises(ValueError, match=message):
        build(simulate(n=90), formula)


def test_a_users_own_s_and_the_baselines():
    data = simulate(n=300).assign(s=lambda d: d["d"])
    own = build(data, "y ~ s(a) + s", eval_env={"s": np.abs}).fit(gamma=0)
    assert list(own.params.index) == ["Intercept", "s(a)", "s"] and own.params["s(a)"] > 0.6
    with pytest.raises(ValueError, match="Only InvariantQuantReg can choose"):
        iqreg.baselines.ICP.from_formula("y ~ s(a)", data, "site")
