"""Tables as analysts have them."""

import datetime

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from helpers import CAUSES, FORMULA, assert_same_fit, build

import iqreg
from iqreg import InvariantQuantReg

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.SimilarEnvironmentsWarning")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x * job + np.log(z) + I(x ** 2)",
        "y ~ 0 + job + x:C(z > 5)",
        "y ~ C(job, Treatment('nurse')) + C(z > 5, Sum) + center(x) + standardize(z)",
        "y ~ bs(z, df=5):job + cr(x, df=3, constraints='center')",
        "y ~ cc(noise, df=3, constraints='center')",
        "y ~ te(cr(x, df=3), cr(z, df=3), constraints='center') + bs(noise, 4, degree=1)",
        "y ~ C(job, Poly) + C(job, levels=['smith', 'nurse', 'clerk']):x",
    ],
)
def test_design_equals_patsys(table, formula):
    expected = patsy.dmatrices(formula, table, return_type="dataframe")[1]
    design = build(table, formula)._design
    assert design.encoding.names == list(expected.columns)
    np.testing.assert_allclose(design.own_rows()[1].T, expected, atol=1e-12)
    again = design.encode(table.iloc[:7], range(len(design.encoding.terms)))[1]
    np.testing.assert_allclose(again.T, expected.iloc[:7], atol=1e-12)


def test_missing_values_anywhere_share_one_mask(table):
    table = table.assign(w=1.0 + table.index % 3, g=table.index // 4)
    holed = table.astype({"g": float})
    for row, name in enumerate(["y", "x", "job", "site", "w", "g"]):
        holed.loc[row, name] = np.nan
    holed.loc[6, "z"] = -1
    formula, options = (
        "y ~ center(x) + standardize(np.log(z)) + job + bs(noise, df=3)",
        {"weights": "w", "groups": "g"},
    )
    res = build(holed, formula, **options).fit(gamma=0)
    assert_same_fit(res, build(table.iloc[7:], formula, **options).fit(gamma=0))
    assert "7 rows were dropped" in str(res.summary(details=True)) and list(
        res.resid.index
    ) == list(range(7, 900))
    with pytest.raises(ValueError, match="missing in 'site'"):
        build(holed, formula, missing="raise")


def test_comparison_does_not_hide_a_missing_value_but_fillna_may(table):
    table.loc[0, "x"] = np.nan
    assert build(table, "y ~ I(x > 0)").nobs == 899
    assert build(table, "y ~ x.fillna(0)").nobs == 900


def test_arrays_equal_the_formula(table):
    table.loc[0, "y"] = table.loc[1, "x"] = table.loc[2, "site"] = np.nan
    expected = build(table, "y ~ x + z + child").fit()
    exog = sm.add_constant(table[["x", "z", "child"]].to_numpy(), has_constant="add")
    res = InvariantQuantReg(table["y"].to_numpy(), exog, table["site"].tolist()).fit()
    assert_same_fit(res, expected)
    assert list(res.params.index) == ["const", "x1", "x2", "x3"] and res.selected == ["x1", "x2"]
    np.testing.assert_allclose(res.predict(exog), expected.predict(table))
    last = table[["x", "z", "child"]].assign(two=2.0)
    res = InvariantQuantReg(table["y"], last, table["site"]).fit()
    np.testing.assert_allclose(res.predict(last[["z", "x"]]), expected.predict(table), rtol=1e-6)


def test_emptied_environment_and_zero_weights(table):
    table.loc[table["site"] == "c", "x"] = np.nan
    with pytest.warns(iqreg.DataWarning, match="'c'.*other 2"):
        model = build(table, weights=(table.index > 1).astype(float))
    assert model.env_labels == ["a", "b"] and model.nobs == 598


CONVERSIONS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow-backed": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.astype(object),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda t: {name: t[name].to_numpy() for name in t},
    "categorical": lambda t: t.assign(
        job=pd.Categorical(t["job"], ["clerk", "unused", "nurse", "smith"])
    ),
    "duplicated index": lambda t: t.set_axis([7, 3, 5] * 300),
}


@pytest.mark.parametrize("kind", CONVERSIONS)
def test_other_tables_and_dtypes(table, kind):
    table = table.assign(count=(table["z"] * 3).round(), flag=(table["noise"] > 0).astype(object))
    for row, name in enumerate(["x", "job", "count", "flag", "site"]):
        table.loc[row, name] = None
    formula, other = FORMULA + " + np.sqrt(count) + flag", CONVERSIONS[kind](table)
    expected, res = build(table, formula).fit(gamma=0), build(other, formula).fit(gamma=0)
    assert_same_fit(res, expected)
    assert list(res.params.index) == list(expected.params.index) and res.nobs == 895
    np.testing.assert_allclose(res.predict(other), expected.predict(table))


def test_integer_arithmetic_does_not_overflow(table):
    table["big"] = (table["z"] * 1e7).astype("int32")
    expected = build(table.astype({"big": float}), "y ~ I(big ** 3)").fit(gamma=0)
    assert_same_fit(build(table, "y ~ I(big ** 3)").fit(gamma=0), expected)


BAD_COLUMNS = {
    "decimal comma": (
        lambda t: t["z"].map("{:.1f}".format).str.replace(".", ","),
        "numbers stored as text",
    ),
    "padded": (lambda t: t["z"].map(" {:.0f}".format), "numbers stored as text"),
    "placeholder": (lambda t: t["z"].round().astype(object).mask(t.index == 3, "n/a"), "'n/a'"),
    "currency": (lambda t: (t["z"] * 1000).map("${:,.0f}".format), "numbers stored as text"),
    "units": (lambda t: t["z"].map("{:.1f} kg".format), "numbers stored as text"),
    "identifier": (lambda t: t.index.map("P-{}".format), "identifier"),
    "dates": (lambda t: pd.date_range("2020", periods=900), "dates"),
    "dates as text": (lambda t: np.tile(["01/02/2024", "02/02/2024"], 450), "dates"),
    "constant": (lambda t: 3.3, "constant"),
    "one level": (lambda t: "same", "constant"),
    "collinear": (lambda t: 2 * t["x"] - t["noise"] + 1, "collinear with 'x', 'noise'"),
    "dummy trap": (lambda t: (t["job"] == "clerk") * 1.0, "collinear with 'job"),
    "infinite": (lambda t: t["z"].mask(t.index == 0, np.inf), "infinite"),
    "empty": (lambda t: np.nan, "No row is usable"),
}


@pytest.mark.parametrize("kind", BAD_COLUMNS)
def test_unusable_column_is_named(table, kind):
    make, message = BAD_COLUMNS[kind]
    with pytest.raises(ValueError, match=message) as error:
        build(table.assign(bad=make(table)), "y ~ .")
    assert "'bad'" in str(error.value) or str(error.value).startswith("bad")


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("job ~ x", {}, "response 'job' must be numeric"),
        ("C(z > 5) ~ x", {}, "one numeric column"),
        ("y ~ X", {}, "Did you mean 'x'"),
        ("y ~ y + x", {}, "also a predictor"),
        ("y + z ~ x", {}, "exactly one response"),
        ("y ~ x +", {}, "cannot be parsed"),
        ("y ~ undefined(x)", {}, "not defined"),
        ("y ~ np.log(job)", {}, "cannot be evaluated"),
        ("y ~ x", {"env": "sites"}, "Did you mean 'site'"),
        ("y ~ x", {"env": "z"}, "'z'.*continuous"),
        ("y ~ x", {"env": None, "env_intercepts": True}, "needs environments"),
        ("y ~ x", {"env": [1, 2]}, "2 values for 900 rows"),
        ("y ~ x", {"keep": "xx"}, "not a term"),
        ("y ~ x", {"weights": "x"}, "0 or positive"),
        ("y ~ x", {"weights": "job"}, "must be numeric"),
        ("y ~ x", {"groups": np.zeros(900)}, "single cluster"),
        ("y ~ x", {"env_weights": {"a": 1, "b": 1}}, "no weight for environment 'c'"),
        ("y ~ x", {"missing": "skip"}, "'drop', 'raise'"),
        ("y ~ 0 + x", {"env_intercepts": True}, "needs an intercept"),
        ("y ~ x + site", {"env_intercepts": True}, "constant within every environment"),
    ],
)
def test_unusable_model(table, formula, options, message):
    with pytest.raises(ValueError, match=message):
        build(table, formula, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"quantile": 0.9}, "Did you mean 'tau'"),
        ({"tau": 90}, "pass 0.9"),
        ({"tau": 0.5, "q": 0.5}, "only one"),
        ({"kernel": "normal"}, "'gaussian', 'logistic'"),
        ({"estimator": "ksiqr"}, "Did you mean 'ks-iqr'"),
        ({"optimizer": "bfgs"}, "'enumerate'"),
        ({"optimizer": iqreg.Gumbel}, "instance"),
        ({"gamma": -1}, "'auto' or 'cv'"),
        ({"bandwidth": 0}, "positive"),
        ({"max_terms": 1.5}, "integer"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"moments": np.square}, "ks-iqr"),
        ({"moments": np.log, "estimator": "ks-iqr"}, "finite"),
    ],
)
def test_wrong_option(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(table).fit(**options)


def test_q_is_tau(table):
    assert build(table).fit(q=0.3).tau == 0.3


def test_series_in_another_order_is_refused(table):
    with pytest.raises(ValueError, match="another order"):
        build(table, env=table["site"].sort_values())


def test_column_constant_in_one_environment_loses_a_degree_of_freedom(table):
    table.loc[table["site"] == "a", "z"] = 4.0
    table.loc[(table["site"] == "b") & (table["job"] == "clerk"), "job"] = "nurse"
    assert build(table).test_invariance(CAUSES).df == (4 + 4 + 5) - 5
    assert np.isfinite(build(table).fit(gamma=10).params).all()


RESPONSES = {
    "counts": (lambda t: np.random.default_rng(0).poisson(t["z"] / 3), 0.5, "mass point"),
    "zeros": (lambda t: (t["y"] - t["y"].quantile(0.2)).clip(lower=0), 0.1, "mass point"),
    "mostly zeros": (lambda t: (t["y"] - t["y"].quantile(0.8)).clip(lower=0), 0.5, "mass point"),
    "perfect": (lambda t: 2 * t["x"] - t["z"], 0.5, "perfect"),
    "far tail": (lambda t: t["y"], 0.01, "rows lie beyond"),
}


@pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")
@pytest.mark.parametrize("estimator", ["adaptive", "ks-iqr"])
@pytest.mark.parametrize("kind", RESPONSES)
def test_awkward_response_gives_a_finite_fit_and_a_warning(table, kind, estimator):
    make, tau, message = RESPONSES[kind]
    with pytest.warns(iqreg.InferenceWarning, match=message):
        res = build(table.assign(y=make(table)), "y ~ x + z + job").fit(tau, estimator=estimator)
    assert np.isfinite(res.params).all() and np.isfinite(res.bse["Intercept"])
    assert "Warning" in str(res.summary())
    if kind == "perfect":
        np.testing.assert_allclose(res.params, [0, 0, 0, 2, -1], atol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        [10, 500, -3],
        [datetime.date(2020, 1, d) for d in (1, 2, 3)],
        list(pd.date_range("2020", periods=3, tz="Europe/Paris")),
        [("a", 1), ("a", 2), ("b", 1)],
        [1, "two", 3.5],
    ],
)
def test_any_labels(table, labels, tmp_path):
    res = build(
        table, env=labels * 300, env_intercepts=True, env_weights=dict.fromkeys(labels, 2)
    ).fit()
    assert_same_fit(res, build(table, env_intercepts=True).fit())
    res.save(tmp_path / "fit")
    loaded = iqreg.load(tmp_path / "fit")
    assert set(loaded.diagnostics().index) == set(labels)
    np.testing.assert_allclose(loaded.predict(table, env=labels * 300), res.fittedvalues)


def test_several_columns_make_the_environment(table):
    model = build(table.assign(wave=table.index // 450), "y ~ .", ["site", "wave"])
    assert len(model.env_labels) == 6 and model.term_names == ["x", "z", "job", "noise", "child"]


@pytest.mark.parametrize(
    "column, value, message",
    [
        ("site", "A ", "differ only in case"),
        ("site", "tiny", "no more rows"),
        ("job", "Nurse", "'job'"),
        ("job", "?", "na_values"),
    ],
)
def test_suspicious_labels_warn(table, column, value, message):
    table.loc[: 1 if value == "tiny" else 20, column] = value
    with pytest.warns(iqreg.DataWarning, match=message):
        build(table)


def test_row_counter_under_the_dot_warns(table):
    with pytest.warns(iqreg.DataWarning, match="Unnamed: 0"):
        build(table.reset_index(names="Unnamed: 0"), "y ~ .")


@pytest.mark.parametrize(
    "name",
    [
        "p44/42",
        "my var",
        "é",
        "class",
        "C",
        "Q",
        "Intercept",
        "a.b",
        'it\'s "x"',
        "1 / 0",
        "a\\b\nc",
        "ﬁ",
        7,
    ],
)
def test_awkward_names_are_never_evaluated(table, name):
    data = table[["y", "x", "z", "job", "site"]].rename(columns={"x": name})
    expected = build(table, "y ~ x + z + C(job)").fit()
    for formula in ("y ~ . - job + C(job)", f"y ~ Q({name!r}) + z + C(job)"):
        res = build(
            data,
            formula,
            keep=[f"Q({name!r})" if name == "Intercept" else name][: formula[4] == "."],
        ).fit()
        np.testing.assert_allclose(res.predict(data), expected.fittedvalues, rtol=1e-6)


def test_formula_sees_the_callers_names(table):
    def damp(values):
        return np.log(values) * factor

    factor, outside = 2.0, table["x"].to_numpy()  # noqa: F841
    model = InvariantQuantReg.from_formula(
        "y ~ outside + damp(z) + I(noise * factor) + job", table, env="site"
    )
    process = model.fit_process([0.3, 0.5, 0.7], n_jobs=2)
    assert process.params.loc[0.5, "damp(z)"] == pytest.approx(0.75, abs=0.1)
    np.testing.assert_allclose(process.predict(table.assign(outside=outside)), process.predict())


def test_callers_table_and_random_state_are_untouched(table):
    def meddle(values):
        values -= 1
        return values

    before, state = table.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    res = build(table).fit(optimizer="gumbel", random_state=None)
    res.bootstrap(2), res.predict(table)
    meddled = InvariantQuantReg.from_formula("y ~ meddle(x) + x:z", table, env="site")
    assert_same_fit(meddled.fit(gamma=0), build(table, "y ~ I(x - 1) + x:z").fit(gamma=0))
    pd.testing.assert_frame_equal(table, before)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    fitted = res.fittedvalues
    table.loc[:, ["x", "y"]] = 0.0
    pd.testing.assert_series_equal(res.fittedvalues, fitted)
