"""Formulas mean what they say, and labels keep their identity."""

import datetime

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from helpers import build

import iqreg
from iqreg import InvariantQuantReg


@pytest.fixture
def data(table):
    return table.assign(
        age=table.index % 60 + 18, a=table["x"] > 1, b=table["z"] > 5, few=table.index % 3
    )


def impute(values):
    return values.fillna(0.0)


def high(values):
    return (values > 1) * 1.0


@pytest.mark.parametrize(
    "term, kept",
    [
        ("visna", False),
        ("I(visna > 0)", False),
        ("high(visna)", False),
        ("np.where(visna > 0, 1.0, 0.0)", False),
        ("visna.isin([0]).astype(float) + x", False),
        ("I(x.fillna(0) > visna)", False),
        ("visna.fillna(0)", True),
        ("np.where(visna.isna(), 0, visna)", True),
        ("visna.combine_first(z)", True),
        ("impute(visna)", True),
    ],
)
def test_missing_values_follow_what_the_expression_does(data, term, kept):
    data["visna"] = data["noise"].round().mask(data.index < 7)
    model = InvariantQuantReg.from_formula(f"y ~ {term}", data, "site")
    assert model.nobs == (900 if kept else 893)


@pytest.mark.parametrize(
    "terms, remedy",
    [
        ("age + I(age^2)", r"I\(x \*\* 2\)"),
        ("x + x^2", r"I\(x \*\* 2\)"),
        ("(x + z)^2", r"\*\* 2"),
        ("x + (1 | few)", "env_intercepts"),
        ("I(age > 30 & few == 1)", "brackets"),
        ("log(z)", r"np\.log"),
        ("factor(few)", r"C\(x\)"),
        ("i.few", r"C\(few\)"),
        ("x##z", r"a\*b"),
        ("cr(x, df=4)", "constraints='center'"),
        ("x + bs(x, df=4)", "Keep only the spline"),
        ("bs(few, df=6)", "too few distinct values"),
    ],
)
def test_other_languages_and_bad_splines_are_refused_with_a_remedy(data, terms, remedy):
    with pytest.raises(ValueError, match=remedy):
        build(data, f"y ~ {terms}")


@pytest.mark.parametrize(
    "terms, remedy",
    [
        ("x**2", r"I\(x \*\* 2\)"),
        ("x*x", r"I\(x \*\* 2\)"),
        ("I(a + b)", "means 'or'"),
        ("I(age ^ few)", "For a power"),
    ],
)
def test_valid_python_that_is_seldom_meant_draws_a_warning(data, terms, remedy):
    with pytest.warns(iqreg.DataWarning, match=remedy):
        build(data, f"y ~ {terms}")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ (x + z + age)**2 - x:z",
        "y ~ x + z - 1 + age - z + 1",
        "y ~ -1 + job/x",
        "y ~ 0 + x + (z + 1)",
        "y ~ I(a ^ b) + I((age & 1) == 0) + I(a != b):x",
        "  y ~ x +\n z",
        "y ~ np.column_stack([x, z]) + C(few, Helmert) + I(2. * age)",
        "y ~ outer + I(x * scale_by)",
    ],
)
def test_what_patsy_accepts(data, formula):
    outer, scale_by = np.sin(np.arange(900)), 2  # noqa: F841
    expected = patsy.dmatrices(formula, data, return_type="dataframe")[1]
    model = InvariantQuantReg.from_formula(formula, data, "site")
    assert model.exog_names == list(expected.columns)
    np.testing.assert_allclose(model.exog, expected)


def test_thousands_of_written_terms():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 1501))).add_prefix("x")
    formula = f"x0 ~ {' + '.join(data.columns[1:])} - {' - '.join(data.columns[2:1200])}"
    assert build(data, formula, np.arange(60) % 2).term_names == ["x1", *data.columns[1200:]]


@pytest.mark.parametrize("kind", ["Int64", "UInt64", "object", "dict", "polars", "arrow"])
def test_large_integers_beside_a_missing_value(table, kind):
    ids = [None, *(10**17 + i % 3 for i in range(1, 900))]
    columns = {"y": table["y"].tolist(), "x": table["x"].tolist(), "id": ids}
    makers = {"dict": dict, "polars": pl.DataFrame, "arrow": pa.table}
    data = (
        makers[kind](columns)
        if kind in makers
        else table.assign(id=pd.Series(ids, dtype=object).astype(kind))
    )
    assert build(data, "y ~ x", "id").env_labels == ids[3:6]
    assert build(data, "y ~ C(id)", table["site"].to_numpy()).exog_names[-1] == f"C(id)[T.{ids[2]}]"
    assert build(table, "y ~ x", ids).env_labels == ids[3:6]


@pytest.mark.parametrize(
    "spell",
    [
        datetime.datetime.date,
        str,
        np.datetime64,
        lambda d: d.to_period("D"),
        lambda d: d.tz_localize("UTC"),
    ]
    + [
        lambda d, form=form: d.strftime(form)
        for form in ("%d%b%Y", "%B %d, %Y", "%d.%m.%Y", "%a, %d %b %Y")
    ],
)
def test_dates_match_in_any_type_or_spelling(table, spell):
    days = pd.Timestamp("2024-03-15") + pd.to_timedelta(table.index % 3, "D")
    res = build(table.assign(site=days), env_intercepts=True).fit(gamma=0)
    spelt = pd.Series([spell(day) for day in days], dtype=object)
    np.testing.assert_allclose(res.predict(table.assign(site=spelt)), res.fittedvalues)
    with pytest.raises(ValueError, match="'day'"):
        build(table.assign(day=spelt), "y ~ day")


def test_a_date_that_could_be_two_is_not_guessed(table):
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(table.index % 3, "D")
    res = build(table.assign(site=days), env_intercepts=True).fit(gamma=0)
    with pytest.warns(iqreg.DataWarning, match="day and month"):
        res.predict(table, env="03/01/2024")


def test_roles_may_name_index_levels(table):
    data = table.assign(w=1.0 + table.index % 4, person=table.index // 2)
    options = {"weights": "w", "groups": "person", "env_intercepts": True}
    indexed = data.set_index(["site", "person", "w"])
    res, base = (build(rows, **options).fit(gamma=0) for rows in (indexed, data))
    np.testing.assert_allclose(res.bse, base.bse)
    np.testing.assert_allclose(res.predict(indexed), base.fittedvalues)


def test_labelled_row_is_matched_by_name(table):
    res = InvariantQuantReg(table["y"], table[["x", "z"]].assign(const=1), table["site"]).fit(
        gamma=0
    )
    assert res.predict(pd.Series({"z": 1.0, "const": 1, "x": 5.0})).item() == pytest.approx(
        res.params @ [5, 1, 1]
    )
    with pytest.raises(ValueError, match="Rename"):
        res.predict(pd.Series({"p": 1.0, "q": 1, "r": 5.0}))


def test_subset(table):
    formula, mask = "y ~ center(x) + job", (table["z"] > 3) & (table["site"] != "c")
    expected = build(table[mask], formula).fit(gamma=0)
    for subset in (mask, mask.to_numpy(), table.index[mask]):
        res = build(table, formula, subset=subset).fit(gamma=0)
        assert str(res.summary()) == str(expected.summary())
        pd.testing.assert_series_equal(res.resid, expected.resid)
    with pytest.raises(ValueError, match="mask of 0 and 1"):
        build(table, subset=mask * 1)
