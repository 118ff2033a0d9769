"""Every method that returns numbers, under every pair of options, against exact oracles."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from option_cases import (
    BY_ROW_ORDER,
    COV_TYPES,
    ERRORS,
    ESTIMATES,
    EVERYTHING,
    ODD,
    TAU,
    TERMS,
    Case,
    draw,
)

import iqreg

pytestmark = pytest.mark.filterwarnings("ignore::iqreg.IQRegWarning")

OPTIONS = (
    "weights",
    "groups",
    "intercepts",
    "aside",
    "screening",
    "loaded",
    "rounded",
    "curves",
    "censored",
    *COV_TYPES,
)
PAIRS = [pair for pair in combinations(OPTIONS, 2) if not set(pair) <= set(COV_TYPES)]


@pytest.fixture(autouse=True)
def no_site_fits_of_screened_out_terms(monkeypatch):
    """No figure here reads them, and they would take most of the time."""
    monkeypatch.setattr("iqreg.results.heterogeneity._MOST_FITS", 0)


def compare(first, second, figures, tolerance=None):
    tolerance = tolerance or first.precision
    for name, figure in figures.items():
        own, other = (np.asarray(figure(case), float) for case in (first, second))
        assert np.isfinite(own).all(), name
        np.testing.assert_allclose(own, other, tolerance, tolerance / 10, err_msg=name)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_options_in_pairs(pair):
    options, data = set(pair), draw(pair)
    case = Case(options, data)

    def compare_with_copies(other):
        if "censored" not in options:
            return compare(case, other, ESTIMATES)
        # The model of the noise scale, which splits the censored rows, sees more rows in copies.
        assert not ((case.fit.params - other.fit.params).abs() > case.fit.bse / 2).any()

    if "loaded" in options:
        compare(case, Case(options - {"loaded"}, data), EVERYTHING | BY_ROW_ORDER)
    if "aside" in options:
        dropped = Case(options - {"aside"}, data[data["site"] != ODD])
        figures = EVERYTHING | BY_ROW_ORDER
        if "censored" in options:  # these two cover all sites, and so impute from all
            names = "diagnostics", "process.predict_interval"
            compare(case, dropped, {name: figures.pop(name) for name in names}, 0.15)
        compare(case, dropped, figures)
    if "curves" in options:  # the next two oracles add rows, which may earn other shapes
        assert "x[bend 1]" in case.fit.params
    elif "weights" in options:
        compare_with_copies(Case(options - {"weights"}, data.loc[data.index.repeat(data["w"])]))
    if "groups" in options and "curves" not in options:
        copied = Case(options, pd.concat([data, data]))
        compare_with_copies(copied)
        for name, figure in ERRORS.items():  # if the copies counted, the ratio would be 0.71
            ratios = np.asarray(figure(copied), float) / np.asarray(figure(case), float)
            assert 0.9 < np.mean(ratios) < 1.12, name
    if not options & {"loaded", "aside"}:
        compare(case, Case(options, data.sample(frac=1, random_state=0)), EVERYTHING)


def test_the_matrix_leaves_no_method_out():
    words = {"selected", "causes", "verdict", "set_aside", "summary", "save", "load", "remove_data"}
    words |= {"tested_causes", "report", "scale"}
    by_row = {"resid", "fittedvalues", "centile"}  # predict has them
    of_the_search = {"search", "objective", "bandwidth"}
    for prefix, kind in (("", iqreg.InvariantQuantRegResults), ("process.", iqreg.QuantileProcess)):
        names = {name for name in dir(kind) if not name.startswith(("_", "plot"))}
        covered = {name for name in names if prefix + name in EVERYTHING | BY_ROW_ORDER}
        assert names - covered - words - by_row - of_the_search == set()


@pytest.mark.parametrize("other", ["", "intercepts", "rounded"])
def test_the_models_own_tests_follow_weights_and_groups(other):
    data = draw([other])
    repeated = data.loc[data.index.repeat(data["w"])]
    weighted, copied = Case({"weights", other}, data).model, Case({other}, repeated).model
    np.testing.assert_allclose(
        weighted.gamma_path([0], TAU).params, copied.gamma_path([0], TAU).params, atol=1e-5
    )
    once, twice = (Case({"groups", other}, d).model for d in (data, pd.concat([data, data])))
    assert twice.test_invariance(TERMS, TAU).statistic == pytest.approx(
        once.test_invariance(TERMS, TAU).statistic, rel=0.05
    )
    np.testing.assert_allclose(
        *(model.invariant_sets(TAU, alpha=1e-9).intervals for model in (once, twice)), atol=0.06
    )
